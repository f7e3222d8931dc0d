"""What every kind of model offers, and how it is written to `model.json`."""

from abc import abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, Self

from pydantic_core import to_json

from p2p_agent.arrays import Floats
from p2p_agent.errors import InputError
from p2p_agent.files.atomic import replacing
from p2p_agent.files.schema import Schema

FILE = "model.json"

Columns = list[tuple[str, Sequence[object]]]
"""A table to write: each column's name and cells. None and NaN are empty cells."""


class Model(Schema):
    """Its fields are the keys of `model.json`. A problem offers a blank one, to be `fitted`."""

    format: Literal[1] = 1
    kind: str
    origin: str = ""  # which iterate this is, in words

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
