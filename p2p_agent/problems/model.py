"""What every kind of model offers, and how it is written to `model.json`."""

from abc import abstractmethod
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic_core import to_json

from p2p_agent.arrays import Floats, Ints, chunks, norms
from p2p_agent.errors import InputError
from p2p_agent.files.atomic import replacing
from p2p_agent.files.schema import Schema
from p2p_agent.graphs.ids import name_agents
from p2p_agent.problems.standing import Standing

FILE = "model.json"

Columns = list[tuple[str, Sequence[object]]]
"""A table to write: each column's name and cells. None and NaN are empty cells."""
_REACH = 3.0  # median distances
_ROUNDING = 1e-9


class Model(Schema):
    """Its fields are the keys of `model.json`. A problem offers a blank one, to be `fitted`."""

    format: Literal[1] = 1
    kind: str
    origin: str = ""  # which iterate this is, in words
    sites: list[Standing] | None = None  # whose rows are in it, if a finish has found that

    @abstractmethod
    def fitted(self, x: Floats, origin: str) -> Self:
        """This model with an iterate for its parameters. `ValueError` if the size is wrong."""

    @abstractmethod
    def tabulate(self, data: Path) -> Columns:
        """What `p2p-orchestrator predict` writes for a file."""

    @abstractmethod
    def iterate_for(self, blank: "Model") -> Floats:
        """The iterate that makes `blank` predict like this model. `ValueError` if none does."""

    def on_sheet(self, sheet: str) -> Self:
        """The same, reading this sheet of a workbook."""
        raise InputError(f"--sheet: a {self.kind} model reads a workbook of one sheet")

    def as_sent(self) -> Self:
        """For others, with no path of this machine."""
        return self

    def reported(self) -> dict[str, Any]:
        """The keys that `summary.json` gains."""
        return {} if self.sites is None else {"sites": [site.model_dump() for site in self.sites]}

    def document(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True)

    def save(self, path: str | Path) -> None:
        """Write to a file, or to `model.json` in a folder."""
        path = Path(path)
        with replacing(path / FILE if path.is_dir() else path) as file:
            file.write(to_json(self.document(), indent=1) + b"\n")

    def __repr__(self) -> str:
        return f"<{self.kind} model: {self.origin}>"

    __str__ = __repr__


def consensus(ids: Ints, x: Floats, doubted: Collection[int] = ()) -> tuple[Floats, str]:
    """The mean of the iterates that lie near their median, and whose they are in words.

    The `doubted` count only if there is no one else. If most of the rest are honest, the median
    and the reach around it are set by honest iterates, whatever the others hold.
    """
    usable = np.isfinite(x).all(axis=1)
    trusted = usable & np.isin(ids, list(doubted), invert=True)
    keep = next((rows for rows in (trusted, usable) if rows.any()), ~usable)
    if not keep.all():
        ids, x = ids[keep], x[keep]
    if len(x) == 1:
        return x[0].copy(), f"the iterate of {name_agents(ids.tolist())}"
    with np.errstate(all="ignore"):
        median = np.concatenate([np.median(x[:, part], axis=0) for part in chunks(*x.T.shape)])
        distances = np.concatenate([norms(x[rows] - median) for rows in chunks(*x.shape)])
        near = ~(distances > _REACH * np.median(distances) + _ROUNDING * np.linalg.norm(median))
        mean = (x if near.all() else x[near]).mean(axis=0)
    whose = name_agents(ids[near].tolist())
    return mean, f"the {'mean' if near.sum() > 1 else 'iterate'} of {whose}"
