"""What all models of labelled rows share: reading new rows, and naming the answers."""

import re
from abc import abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from p2p_agent.arrays import Floats
from p2p_agent.data.settings import DataSettings
from p2p_agent.errors import InputError
from p2p_agent.problems.model import Columns, Model
from p2p_agent.problems.supervised.preprocessing import Preprocessing

if TYPE_CHECKING:
    from p2p_agent.data.dataset import Dataset
    from p2p_agent.problems.supervised.new_rows import NewRows


class Supervised(Model):
    """`data` is a file, a DataFrame, a dict of columns, or a list of rows as dicts.

    A model whose features have no names takes an array, dense or sparse.
    """

    label: str
    classes: list[bool | int | float | str] = []
    spellings: list[str] | None = None  # if the training file has others, such as +1 or TRUE
    preprocessing: Preprocessing

    def check(self) -> None:
        if self.spellings is not None and len(self.spellings) != len(self.classes):
            raise ValueError("spellings: should have one for each class")

    @abstractmethod
    def _scores(self, new: "NewRows") -> Floats:
        """Of shape (rows, outputs)."""

    def _scores_of(self, data: object) -> Floats:
        return self._scores(self._read(data))

    def predict(self, data: object) -> NDArray[Any]:
        """A class or a number for each row; None or NaN where a gap cannot be filled."""
        return self._decide(self._scores_of(data), self.classes)

    def predict_proba(self, data: object) -> Floats:
        """A column for each of `classes`, in their order."""
        if not self.classes:
            raise InputError(f"this {self.kind} model predicts a number, and has no probabilities")
        return self._probabilities(self._scores_of(data))

    def tabulate(self, data: Path) -> Columns:
        new, spelt = self._read(data), self.spellings or [*map(str, self.classes)]
        scores = self._scores(new)
        added: Columns = [("prediction", self._decide(scores, spelt).tolist())]
        if self.classes:
            names = [f"probability_{name}" for name in spelt]
            added += zip(names, self._probabilities(scores).T.tolist(), strict=True)
        return beside(new.own_columns(), added)

    def on_sheet(self, sheet: str) -> Self:
        return self.changed(preprocessing=self.preprocessing.changed(sheet=sheet))

    def _read(self, data: object) -> "NewRows":
        from p2p_agent.problems.supervised.new_rows import read_new  # a node has no use for it

        return read_new(data, self.preprocessing)

    def _per_class(self, scores: Floats) -> Floats:
        """A single score is a softmax whose first class scores 0."""
        return np.hstack([0 * scores, scores]) if scores.shape[1] == 1 else scores

    def _decide(self, scores: Floats, names: Sequence[object]) -> NDArray[Any]:
        if not names:
            return scores[:, 0] if scores.shape[1] == 1 else scores
        unknown = np.isnan(scores).any(axis=1)
        classes = np.array(names, object if isinstance(names[0], str) or unknown.any() else None)
        chosen: NDArray[Any] = classes[self._per_class(scores).argmax(axis=1)]
        if unknown.any():
            chosen[unknown] = None
        return chosen

    def _probabilities(self, scores: Floats) -> Floats:
        from scipy.special import softmax

        return np.asarray(softmax(self._per_class(scores), axis=1))


def described(settings: DataSettings, data: "Dataset") -> dict[str, Any]:
    """The fields of a `Supervised` model that the training rows settle."""
    spelt = [*data.spellings]
    classes = [*spelt] if data.text_labels else typed(spelt)
    return {
        "label": data.label,
        "classes": classes,
        "spellings": None if spelt == [*map(str, classes)] else spelt,
        "preprocessing": Preprocessing.of(settings, data.fitted),
    }


def typed(words: Sequence[str]) -> list[bool | int | float | str]:
    """Labels of a text file as a program that reads it has them, so that the two compare equal."""
    if all(word.lower() in ("true", "false") for word in words):
        values: list[bool | int | float | str] = [word.lower() == "true" for word in words]
    elif all(re.fullmatch(r"[+-]?(0|[1-9][0-9]{0,17})", word) for word in words):
        values = [*map(int, words)]
    elif all(re.fullmatch(r"[+-]?(0|[1-9][0-9]{0,14})([.,][0-9]*)?", word) for word in words):
        values = [float(word.replace(",", ".")) for word in words]
    else:
        values = []
    return values if len(set(values)) == len(words) else [*words]


def beside(given: Columns, added: Columns) -> Columns:
    """Both sets of columns. One of the user's that has the name of one of ours gives way."""
    ours = {name for name, _ in added}
    return [(f"{name}_given" if name in ours else name, cells) for name, cells in given] + added
