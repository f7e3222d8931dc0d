"""What the `[problem]` tables of all kinds have."""

from pathlib import Path
from typing import Annotated, ClassVar

from p2p_agent.arrays import DOUBLE, Precision
from p2p_agent.files.schema import Schema, after
from p2p_agent.files.toml import beside_file


def _start_file(path: str, folder: Path) -> str:
    """A run's folder stands for its model, or for its last iterates if it has no model."""
    place = Path(beside_file(path, folder))
    if place.suffix == ".json" and place.with_suffix(".safetensors").exists():
        return str(place.with_suffix(".safetensors"))
    if not place.is_dir():
        return str(place)
    for name in ("model.safetensors", "model.json", "final.npz"):
        if (place / name).exists():
            return str(place / name)
    raise ValueError(f"{place} has neither a model.json nor a final.npz")


class ProblemSettings(Schema):
    precision: ClassVar[Precision] = DOUBLE  # of iterates and gradients, wherever they go

    start: Annotated[str, after(_start_file)] | None = None

    @property
    def code(self) -> dict[str, str]:
        """The references to the user's Python, by key."""
        keys = ("oracle", "model", "loss", "dataset", "test_dataset")
        return {key: text for key in keys if ":" in (text := getattr(self, key, None) or "")}
