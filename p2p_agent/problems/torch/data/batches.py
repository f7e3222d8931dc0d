"""From a list of items to the arguments that a module's `forward` takes, and their labels."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from p2p_agent.problems.torch.data.padding import LABELS, MASK, as_tensor, stacked
from p2p_agent.problems.torch.module import Inputs, Tensor, torch
from p2p_agent.quoting import listing

LABEL_KEYS = (LABELS, "label", "label_ids")


class Batch(NamedTuple):
    inputs: Inputs
    labels: Tensor | None
    labels_as: int | str | None = None  # the argument by which the module takes them, if it does

    @property
    def main(self) -> int | str:
        """The input that holds the row itself."""
        keys = [key for key in self.inputs if not str(key).endswith("mask")] or [*self.inputs]
        floats = [key for key in keys if _is_float(self.inputs[key])]
        return "input_ids" if "input_ids" in keys else (floats or keys)[0]


class Batcher:
    """As in Hugging Face's Trainer, columns that `forward` does not name are left out."""

    def __init__(self, module: Any, collate: Callable[[list[Any]], Any] | None = None) -> None:
        self._collate, own = collate, _parameters(module)
        positional = [p for p in own if p.kind <= p.POSITIONAL_OR_KEYWORD]
        self._required = sum(p.default is p.empty for p in positional)
        inner = next(filter(_is_of_transformers, module.modules()), None)
        is_open = any(p.kind == p.VAR_KEYWORD for p in own)
        if is_open and inner is not None:  # a wrapper, such as PEFT's, hands its keywords on
            own += _parameters(inner)
        self._takes_any = is_open and inner is None
        self._names = [p.name for p in own if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        self._labels_as = next((key for key in LABEL_KEYS if key in self._names), None)
        if self._takes_any and not self._required:
            self._labels_as = self._labels_as or LABELS
        self._needs_mask = next((p.default is p.empty for p in own if p.name == MASK), None)
        config = getattr(module if inner is None else inner, "config", None)
        self._pad_token: int = getattr(config, "pad_token_id", None) or 0

    def __call__(self, items: Sequence[Any], labelled: bool = True) -> Batch:
        """Unless they are `labelled`, all parts of a tuple are inputs."""
        if self._collate:
            first = self._collated(self._collate, items)
            inputs = {key: as_tensor(part) for key, part in self._parts(first, labelled).items()}
        else:
            first, parts = items[0], [self._parts(item, labelled) for item in items]
            inputs = stacked(parts, self._pad_token, self._needs_mask)
        labels = inputs.pop(LABELS, None)
        labels_as: int | str | None = None
        if labelled and not (labels is None or torch.is_tensor(labels)):
            raise TypeError("its labels are not numbers; if they are names, set problem.classes")
        if isinstance(first, Mapping) or 0 not in inputs:
            labels_as = self._labels_as
        elif self._required == len(inputs) + 1:
            labels_as = len(inputs)
        inputs = {key: part.float() if _is_float(part) else part for key, part in inputs.items()}
        return Batch(inputs, labels, None if labels is None else labels_as)

    def _collated(self, collate: Callable[[list[Any]], Any], items: Sequence[Any]) -> Any:
        """The user's own may need any column, and one that pads chokes on text."""
        if not isinstance(items[0], Mapping):
            return collate([*items])
        wanted = {*self._names, *LABEL_KEYS}
        trimmed = [{key: item[key] for key in item if key in wanted} for item in items]
        if type(collate).__module__.startswith("transformers.") and "input_ids" in trimmed[0]:
            return collate(trimmed)
        try:
            return collate([dict(item) for item in items])
        except Exception:
            with suppress(Exception):
                return collate(trimmed)
            raise

    def _parts(self, item: Any, labelled: bool) -> Inputs:
        """Of an item or a batch."""
        if isinstance(item, Mapping):
            label = next((item[key] for key in LABEL_KEYS if item.get(key) is not None), None)
            return self._columns(item) | ({} if label is None else {LABELS: label})
        if not isinstance(item, list | tuple):
            if not torch.is_tensor(as_tensor(item)):
                raise TypeError(
                    "each item of a Dataset should be a pair of an input and a label, or a dict,"
                    f" not {type(item).__name__}"
                )
            return {0: item}
        if not labelled or len(item) == 1:
            return dict(enumerate(item))
        if len(item) == 2 and isinstance(item[0], Mapping):
            return self._columns(item[0]) | {LABELS: item[1]}
        return {**dict(enumerate(item[:-1])), LABELS: item[-1]}

    def _columns(self, item: Mapping[str, Any]) -> Inputs:
        keys = [key for key in item if key not in LABEL_KEYS and item[key] is not None]
        taken: Inputs = {key: item[key] for key in keys if key in self._names}
        if taken and not self._takes_any:
            return taken
        numeric: Inputs = {key: item[key] for key in keys if torch.is_tensor(as_tensor(item[key]))}
        if self._takes_any and numeric and (taken or not self._required):
            return numeric | taken
        if not taken and len(numeric) != 1:
            raise TypeError(
                f"its columns are {listing([*item], 6)}, and the module takes"
                f" {listing(self._names, 4)}; tokenize or rename them, or set problem.collate"
            )
        return taken or dict(enumerate(numeric.values()))


def as_items(data: Any, inputs: Sequence[int | str] | None) -> Any:
    """Rows to predict for, if they are dicts, columns, or tuples of several inputs."""
    if isinstance(data, Mapping):
        if not all(np.ndim(data[key][0]) for key in {"input_ids"} & data.keys()):
            return [data]  # a tokenizer's answer for one text
        return [dict(zip(data, row, strict=True)) for row in zip(*data.values(), strict=True)]
    if not (isinstance(data, list) or hasattr(data, "column_names")) or not len(data):
        return None
    several = isinstance(data[0], tuple) and len(data[0]) == len(inputs or ()) > 1
    return data if several or isinstance(data[0], Mapping) else None


def _parameters(module: Any) -> list[inspect.Parameter]:
    with suppress(ValueError, TypeError):  # a compiled one may not tell
        return [*inspect.signature(module.forward).parameters.values()]
    return []


def _is_of_transformers(module: Any) -> bool:
    return any(base.__name__ == "PreTrainedModel" for base in type(module).__mro__)


def _is_float(value: Any) -> bool:
    return bool(torch.is_tensor(value) and value.is_floating_point())
