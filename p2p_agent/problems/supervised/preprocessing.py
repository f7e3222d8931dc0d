"""The way from a user's columns to a model's features, as training fixed it."""

import logging
from typing import Literal, Self

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.data.settings import CellRules, DataSettings, Markers, Pinned
from p2p_agent.files.schema import Schema

log = logging.getLogger(__name__)

_CONSTANTS = {"columns", "features", "zero_based", "categories", "means", "deviations"}


class Preprocessing(Schema):
    """These keys mean what they do in `[problem]`."""

    scaling: Literal["none", "pixels", "unit-norm", "standard"]
    intercept: bool
    missing: Literal["refuse", "drop", "mean", "zero"]
    pinned: Pinned
    header: bool = True  # without one, a column's name is its position
    missing_values: Markers | dict[str, Markers] | None = None
    sheet: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    cell_rules: CellRules = 1  # a model that does not say is from before there was a choice

    @classmethod
    def of(cls, settings: DataSettings, fitted: Pinned) -> Self:
        keys = settings.model_dump(include={*cls.model_fields})
        pinned = Pinned(**fitted.model_dump(include=_CONSTANTS))
        by_position = isinstance(settings.label, int) and all(
            map(str.isdecimal, fitted.columns or ())
        )
        return cls.model_validate(keys | {"pinned": pinned, "header": not by_position})

    def check(self) -> None:
        pinned, standard = self.pinned, self.scaling == "standard"
        if bool(pinned.columns) == bool(pinned.features):
            raise ValueError("pinned should have either columns or features")
        if not set(pinned.categories or ()).issubset(pinned.columns or ()):
            raise ValueError("pinned.categories names a column that pinned.columns lacks")
        for key, needed in [
            ("means", standard or self.missing == "mean"),
            ("deviations", standard),
        ]:
            constants = getattr(pinned, key) or ()
            if (needed or constants) and len(constants) != self.width:
                raise ValueError(f"pinned.{key} should have {self.width} values")

    @property
    def width(self) -> int:
        return self.pinned.features or len(self.names)

    @property
    def names(self) -> list[str]:
        """Of the features. Those of a file with no header go by their index."""
        pinned, categories = self.pinned, self.pinned.categories or {}
        if pinned.features:
            return [str(at + (not pinned.zero_based)) for at in range(pinned.features)]
        return [
            column if word is None else f"{column}={word}"
            for column in pinned.columns or ()
            for word in categories.get(column, [None])
        ]

    @property
    def affine(self) -> tuple[Floats, Floats]:
        """A feature is (value - center) / scale."""
        if self.scaling == "standard":
            return np.array(self.pinned.means), np.array(self.pinned.deviations)
        return np.zeros(self.width), np.full(self.width, 255.0 if self.scaling == "pixels" else 1)

    @property
    def fill(self) -> Floats | None:
        """What stands in for a gap in each feature, if anything can."""
        if self.missing == "zero":
            return np.zeros(self.width)
        return np.array(self.pinned.means) if self.pinned.means else None

    def convert(self, slopes: Floats, intercepts: Floats, other: Self) -> tuple[Floats, Floats]:
        """Take unscaled coefficients to the features of `other`.

        A feature that only `other` has gets no weight. One that it lacks is held at its mean.
        """
        from p2p_agent.data.rows import fold
        from p2p_agent.quoting import listing

        if (self.scaling == "unit-norm") != (other.scaling == "unit-norm"):
            raise ValueError(f'it has scaling = "{self.scaling}", which cannot be converted')
        names, wanted = self.names, other.names
        place = {fold(name): at for at, name in enumerate(wanted)}
        target = np.array([place.get(fold(name), -1) for name in names])
        if (lost := target < 0).all():
            raise ValueError(f"its features are {listing(names)}, and the data's {listing(wanted)}")
        if lost.any():
            absent = listing([names[at] for at in np.flatnonzero(lost)])
            log.warning("problem.start: the data lack the model's features %s", absent)
            if self.pinned.means:
                intercepts = intercepts + slopes[:, lost] @ np.array(self.pinned.means)[lost]
        moved = np.zeros((len(slopes), len(wanted)))
        moved[:, target[~lost]] = slopes[:, ~lost]
        center, scale = other.affine
        return moved * scale, intercepts + moved @ center
