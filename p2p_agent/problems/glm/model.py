"""A linear model with its preprocessing."""

import logging
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from pydantic import model_validator

from p2p_agent.arrays import Floats
from p2p_agent.errors import InputError
from p2p_agent.problems.glm.families import FAMILIES, Name
from p2p_agent.problems.model import Model
from p2p_agent.problems.supervised.model import Supervised

if TYPE_CHECKING:
    from sklearn.pipeline import Pipeline

    from p2p_agent.problems.supervised.new_rows import NewRows

log = logging.getLogger(__name__)

_DERIVED = ("coefficients", "intercept")  # written for a reader, and worked out anew on loading


class LinearModel(Supervised):
    kind: Name
    weights: list[list[float]] = []  # the iterate: (outputs, prepared features)
    shortfall: str | None = None  # why it is not the exact minimizer, if a finish tried for that

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        kept = {key: value for key, value in dict(data).items() if key not in _DERIVED}
        return super()._known_keys(kept)  # type: ignore[operator]

    def check(self) -> None:
        count = len(self.classes)
        most = FAMILIES[self.kind].task.classes
        if not min(2, most) <= count <= most:
            raise ValueError(f"classes: {count} do not fit a {self.kind} model")
        super().check()
        outputs, features = self.shape
        expected = self.weights or (self.origin and self.sites is None)
        if expected and [*map(len, self.weights)] != [features] * outputs:
            raise ValueError(f"weights: should be {outputs} x {features} numbers")

    @property
    def shape(self) -> tuple[int, int]:
        prepared = self.preprocessing.width + self.preprocessing.intercept
        return FAMILIES[self.kind].outputs(len(self.classes)), prepared

    def fitted(self, x: Floats, origin: str) -> Self:
        return self.changed(weights=x.reshape(self.shape).tolist(), origin=origin)

    @cached_property
    def _matrix(self) -> Floats:
        if not self.weights:
            raise InputError("this model has no weights")
        return np.array(self.weights)

    def _scores(self, new: "NewRows") -> Floats:
        scores = new.outputs(lambda features: features @ self._matrix.T, len(self._matrix))
        return scores if self.classes else FAMILIES[self.kind].mean(scores)

    @property
    def unscaled(self) -> tuple[Floats, Floats]:
        """Slopes (outputs, features) and intercepts (outputs), in the table's own units."""
        center, scale = self.preprocessing.affine
        slopes = self._matrix[:, : len(scale)] / scale
        return slopes, self._matrix[:, len(scale) :].sum(axis=1) - slopes @ center

    @property
    def coefficients(self) -> dict[str, Any]:
        """By feature, such as `age` or `city=Bern`; with softmax, then by class."""
        slopes = map(self._by_class, self.unscaled[0].T)
        return dict(zip(self.preprocessing.names, slopes, strict=True))

    @property
    def intercept(self) -> Any:
        return self._by_class(self.unscaled[1])

    def _by_class(self, values: Floats) -> Any:
        if len(values) == 1:
            return float(values[0])
        return dict(zip(self.classes, values.tolist(), strict=True))

    def to_sklearn(self) -> "Pipeline":
        """A fitted pipeline of scikit-learn's own parts, which takes the same frame."""
        try:
            from p2p_agent.problems.glm.pipeline import to_pipeline
        except ModuleNotFoundError as error:
            raise ImportError("to_sklearn needs scikit-learn and pandas; install them") from error
        return to_pipeline(
            self.preprocessing, self._matrix, self.classes, FAMILIES[self.kind].estimator
        )

    def reported(self) -> dict[str, Any]:
        return super().reported() | ({"advice": [self.shortfall]} if self.shortfall else {})

    def document(self) -> dict[str, Any]:
        named = self.weights and self.preprocessing.pinned.columns
        return super().document() | {key: getattr(self, key) for key in _DERIVED if named}

    def iterate_for(self, blank: Model) -> Floats:
        """Features and classes are matched by name, and the scaling is converted."""
        if not isinstance(blank, LinearModel) or not (
            blank.kind == self.kind or (blank.classes and self.classes)
        ):
            raise ValueError(f"a {self.kind} model cannot start a {blank.kind} problem")
        old, new = self.preprocessing, blank.preprocessing
        slopes, intercepts = old.convert(*self.unscaled, new)
        if not new.intercept and old.intercept:
            log.warning("problem.start: the model's intercept is dropped; set intercept = true")
        weights = np.column_stack([slopes, intercepts]) if new.intercept else slopes
        if not self.classes:
            return weights.ravel()
        from p2p_agent.data.rows import fold_value, spell
        from p2p_agent.quoting import listing

        ours, theirs = ([fold_value(spell(str(c))) for c in m.classes] for m in (self, blank))
        if len(set(ours) & set(theirs)) < 2:
            shown = [listing([*map(str, model.classes)]) for model in (self, blank)]
            raise ValueError(f"its classes are {shown[0]}, and this problem's are {shown[1]}")
        rows = self._per_class(weights.T).T
        rows = rows - rows.mean(axis=0) * (len(weights) == 1)  # as the penalty would have it
        if ours != theirs:
            rows = np.array([rows[ours.index(c)] if c in ours else 0 * rows[0] for c in theirs])
        return (rows[1] - rows[0] if blank.shape[0] == 1 else rows).ravel()
