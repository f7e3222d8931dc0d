"""Stacking the items of a batch, where texts may differ in length."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from p2p_agent.problems.torch.module import Inputs, Tensor, torch

IGNORED = -100  # the label that PyTorch's cross-entropy leaves out
LABELS = "labels"
MASK = "attention_mask"


class UnequalShapes(ValueError):
    """And there is no telling what should fill the gaps."""


def as_tensor(value: Any) -> Any:
    """What holds no numbers is left as it is."""
    if isinstance(value, int | float | list | tuple | np.ndarray | np.generic):
        with suppress(TypeError, ValueError):
            return torch.from_numpy(np.array(value))
    return value


def stacked(items: Sequence[Inputs], pad_token: int, needs_mask: bool | None) -> Inputs:
    """`needs_mask` is False for a module that may be given one, and None if it takes none."""
    columns = {key: [as_tensor(item[key]) for item in items] for key in items[0]}
    texts = columns.get("input_ids", [])
    if texts and MASK not in columns and needs_mask is not None and (needs_mask or _differ(texts)):
        columns[MASK] = [torch.ones_like(text) for text in texts]
    batch: Inputs = {}
    for key, values in columns.items():
        if _differ(values):
            batch[key] = joined([value[None] for value in values], _filler(key, columns, pad_token))
        elif torch.is_tensor(values[0]):
            batch[key] = torch.stack(values)
        elif isinstance(values[0], str):
            batch[key] = values
        else:
            raise TypeError(
                f"{_called(key)} is {type(values[0]).__name__}, not numbers; make it a tensor, or"
                " set problem.collate"
            )
    return batch


def joined(batches: Sequence[Tensor], filler: float) -> Tensor:
    """One after another, and each filled up at the end of its other axes."""
    sizes = [max(along) for along in zip(*(part.shape[1:] for part in batches), strict=True)]
    whole, first = batches[0].new_full((sum(map(len, batches)), *sizes), filler), 0
    for part in batches:
        whole[first : (first := first + len(part)), *map(slice, part.shape[1:])] = part
    return whole


def _differ(values: Sequence[Any]) -> bool:
    return len({getattr(value, "shape", None) for value in values}) > 1


def _filler(key: int | str, columns: Mapping[int | str, list[Tensor]], pad_token: int) -> int:
    values = columns[key]
    shapes = [[*getattr(value, "shape", ())] for value in values]
    masks = columns.get(f"decoder_{MASK}" if str(key).startswith("decoder_") else MASK, [])
    if {*map(len, shapes)} == {1}:
        if key == LABELS and "input_ids" in columns and not values[0].is_floating_point():
            return IGNORED
        if key != LABELS and shapes == [[*mask.shape] for mask in masks]:
            return pad_token if str(key).endswith("input_ids") else 0
    other = next(shape for shape in shapes if shape != shapes[0])
    raise UnequalShapes(
        f"{_called(key)} has the shape {shapes[0]} in one item and {other} in another; set"
        ' problem.collate = "file.py:name", which makes a batch from a list of items'
    )


def _called(key: int | str) -> str:
    return f"part {key + 1} of an item" if isinstance(key, int) else f"the column {key!r}"
