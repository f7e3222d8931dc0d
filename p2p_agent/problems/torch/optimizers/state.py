"""An optimizer's `state_dict` as named arrays, which is all that a checkpoint holds."""

import json
from typing import Any

import numpy as np

from p2p_agent.arrays import Floats, Snapshot
from p2p_agent.problems.torch.module import torch


def as_arrays(state: object, name: str) -> dict[str, Floats]:
    """Each tensor gets an array. So does the rest, as JSON with a number for each byte."""
    arrays: dict[str, Floats] = {}

    def outline(part: object) -> object:
        match part:
            case None | bool() | int() | float() | str():
                return part
            case np.generic():
                return part.item()
            case dict():
                return {"dict": [[outline(key), outline(value)] for key, value in part.items()]}
            case list() | tuple():
                return {"list" if isinstance(part, list) else "tuple": [*map(outline, part)]}
        if not isinstance(tensor := part, torch.Tensor):
            raise TypeError(f"its state holds a {type(part).__name__}, which cannot be stored")
        exact = tensor if tensor.dtype == torch.float32 else tensor.double()
        arrays[key := f"{name}.{len(arrays)}"] = exact.detach().cpu().numpy()
        return {"tensor": [key, str(tensor.dtype).removeprefix("torch.")]}

    text = json.dumps(outline(state)).encode()
    return arrays | {name: np.frombuffer(text, np.uint8).astype(np.float32)}


def from_arrays(arrays: Snapshot, name: str) -> Any:
    def filled(tagged: dict[str, Any]) -> object:
        ((kind, content),) = tagged.items()
        if kind == "tensor":
            return torch.tensor(arrays[content[0]], dtype=getattr(torch, content[1]))
        return {"dict": dict, "list": list, "tuple": tuple}[kind](content)

    return json.loads(arrays[name].astype(np.uint8).tobytes(), object_hook=filled)
