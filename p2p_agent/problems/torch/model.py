"""A trained PyTorch model: `model.json` names its code, and `model.safetensors` has its state."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.data.sparse import Features, dense
from p2p_agent.errors import InputError
from p2p_agent.files.atomic import replacing
from p2p_agent.files.schema import Count, after
from p2p_agent.files.toml import beside_file
from p2p_agent.problems.model import FILE, Model
from p2p_agent.problems.supervised.model import Supervised
from p2p_agent.quoting import listing
from p2p_agent.user_code.references import (
    CodeReference,
    short_reference,
    source_file,
    with_companions,
)

if TYPE_CHECKING:
    from p2p_agent.problems.supervised.new_rows import NewRows
    from p2p_agent.problems.torch.kind import TorchKind
    from p2p_agent.problems.torch.module import FlatModule

_CODE = "model-code"
_TOGETHER = 128  # rows in one pass


class NeuralModel(Supervised):
    """Loading one runs nothing. Using it runs the Python that `model` names."""

    kind: Literal["torch"]
    model: CodeReference
    copy_of_model: CodeReference | None = None  # used where the original is missing
    options: dict[str, Any] = {}
    shape: list[Count]
    integers: bool = False  # the inputs are indices, such as tokens
    inputs: list[int | str] | None = None  # by position or keyword, unless it takes one tensor
    outputs: Count
    weights: Annotated[str, after(beside_file)] | None = None

    _flat: "FlatModule | None" = None
    _x: Floats | None = None

    def on(self, flat: "FlatModule") -> Self:
        """A blank model, with the frozen parameters that an iterate lacks."""
        blank = self.changed()
        blank._flat = flat
        return blank

    def as_sent(self) -> Self:
        return self.changed(model=short_reference(self.model))

    def as_set(self, settings: "TorchKind", seed: int) -> Self:
        """A blank model that a node has sent. Which code runs here is not for it to say."""
        from p2p_agent.problems.torch.module import FlatModule

        own = {"model": settings.model, "options": settings.options}
        blank = self.changed(copy_of_model=None, weights=None, **own)
        return blank.on(FlatModule.of(settings, seed))

    def fitted(self, x: Floats, origin: str) -> Self:
        if self._flat is None or len(x) != self._flat.dimension:
            raise ValueError("the iterate is not of this model")
        model = self.changed(origin=origin)
        model._x = x
        return model

    def iterate_for(self, blank: Model) -> Floats:
        raise ValueError(f"a torch model starts only a torch problem, from its {self.weights}")

    @cached_property
    def _trained(self) -> "FlatModule":
        from p2p_agent.problems.torch.module import FlatModule

        if self.weights is None:
            raise InputError("this model has no weights")
        path, reference = source_file(self.model), self.model
        if path and not path.exists():
            reference = self.copy_of_model or reference
        flat = FlatModule(reference, self.options, seed=0)
        flat.read(Path(self.weights))
        return flat

    @property
    def module(self) -> Any:
        """The trained `torch.nn.Module`, in evaluation mode. It takes rows that are scaled."""
        return self._trained.plain()

    def _read(self, data: object) -> "NewRows":
        if self.inputs and len(self.inputs) > 1:
            named = isinstance(self.inputs[0], str)
            raise InputError(
                f"this model takes the inputs {listing(self.inputs)}. In Python, give `predict` a"
                f" list of {'dicts, or a dict of columns,' if named else 'tuples'} with those, or"
                " call `model.module`"
            )
        return super()._read(data)

    def _scores_of(self, data: object) -> Floats:
        from p2p_agent.problems.torch.data.batches import Batcher, as_items
        from p2p_agent.problems.torch.data.padding import joined
        from p2p_agent.problems.torch.module import outputs_in, torch, users_code

        with users_code("the rows to predict for"):
            items = None if self.preprocessing.pinned.columns else as_items(data, self.inputs)
        if items is None:
            return super()._scores_of(data)
        batcher, parts = Batcher((flat := self._trained).module), []
        failure = f"{self.model} gives no outputs for these rows, so call `model.module` yourself"
        with users_code(failure), torch.no_grad():
            for first in range(0, len(items), _TOGETHER):
                some = [items[at] for at in range(first, min(first + _TOGETHER, len(items)))]
                outputs = outputs_in(flat(batcher(some, labelled=False).inputs, training=False))
                parts.append(outputs if outputs.ndim > 1 else outputs.reshape(len(some), -1))
            return np.asarray(joined(parts, np.nan), float)

    def _scores(self, new: "NewRows") -> Floats:
        return new.outputs(self._forward, self.outputs)

    def _forward(self, features: Features) -> Floats:
        from p2p_agent.problems.torch.module import outputs_in, torch, users_code

        flat, scores = self._trained, np.empty((len(features), self.outputs))
        with users_code(f"{self.model} fails on these rows"), torch.no_grad():
            for first in range(0, len(features), _TOGETHER):
                first = min(first, max(0, len(features) - 2))  # some layers refuse a lone row
                rows = dense(features[first : first + _TOGETHER])
                gaps = np.isnan(rows).any(axis=1)
                inputs = np.nan_to_num(rows).astype(np.int64 if self.integers else np.float32)
                batch = torch.from_numpy(inputs).view(-1, *self.shape)
                outputs = outputs_in(flat({(self.inputs or [0])[0]: batch}, training=False))
                part = scores[first : first + _TOGETHER]
                part[:], part[gaps] = outputs.reshape(part.shape).numpy(), np.nan
        return scores

    def save(self, path: str | Path) -> None:
        """Also write the weights, any adapter, and a copy of the model's code beside that file."""
        from p2p_agent.problems.torch import adapter

        path = Path(path) / FILE if Path(path).is_dir() else Path(path)
        flat, weights = self._flat or self._trained, path.with_suffix(".safetensors")
        with flat.lock, replacing(weights) as file:
            if self._x is not None:
                flat.load(self._x)
            file.write(flat.serialized())
            prefix = f"{path.stem}-" * (path.name != FILE)
            adapter.save(flat.module, path.with_name(f"{prefix}adapter"))
        stored = self.changed(weights=weights.name, copy_of_model=self._copy_code(path.parent))
        Model.save(stored, path)

    def _copy_code(self, folder: Path) -> str | None:
        for reference in filter(None, [self.model, self.copy_of_model]):
            if (script := source_file(reference)) and script.exists():
                for source in with_companions(script):
                    if source.suffix == ".py":
                        target = folder / _CODE / source.relative_to(script.parent)
                        target.parent.mkdir(parents=True, exist_ok=True)
                        with replacing(target) as file:
                            file.write(source.read_bytes())
                return f"{_CODE}/{script.name}:{reference.rpartition(':')[2]}"
        return None
