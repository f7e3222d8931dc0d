"""A module's `state_dict` as safetensors, which holds dense tensors and text, and runs no code."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

from p2p_agent.errors import InputError
from p2p_agent.quoting import listing


def is_dense(tensor: Any) -> bool:
    return bool(tensor.layout == torch.strided)


def serialized(module: Any) -> bytes:
    """Tied weights are written once for each of their names, and extra state as JSON."""
    state = module.state_dict()
    tensors = {
        name: value.to_dense().cpu().clone(memory_format=torch.contiguous_format)
        for name, value in state.items()
        if torch.is_tensor(value)
    }
    texts = {name: text for name in state if name not in tensors and (text := _json(state[name]))}
    return bytes(safetensors.torch.save(tensors, texts | {"format": "pt"}))


def unsaved(module: Any) -> list[str]:
    state = module.state_dict().items()
    return [name for name, value in state if not torch.is_tensor(value) and not _json(value)]


def _json(value: object) -> str:
    """Nothing, unless it would come back as it is."""
    with suppress(TypeError, ValueError):
        if json.loads(text := json.dumps(value)) == value:
            return text
    return ""


def read(module: Any, path: Path) -> None:
    whole = module.state_dict()
    own = {name: value for name, value in whole.items() if torch.is_tensor(value)}
    try:
        state = safetensors.torch.load_file(path)
        with safetensors.safe_open(path, "pt") as file:
            texts = file.metadata() or {}
        extra = {name: json.loads(texts[name]) for name in texts.keys() & whole.keys() - own.keys()}
    except (OSError, ValueError, RecursionError, safetensors.SafetensorError) as error:
        raise InputError(f"{path}: cannot be read as safetensors: {error!s:.200}") from None
    sparse = {name for name in own if not is_dense(own[name])}
    place = {name: name if name in sparse else own[name].data_ptr() for name in own}
    given = {place[name] for name in own.keys() & state.keys()}  # tied ones too
    faults = {
        "lacks": [name for name in own if place[name] not in given],
        "has no place in the model for": [name for name in state if name not in own],
        "has another shape for": [n for n in own if state.get(n, own[n]).shape != own[n].shape],
        "has NaN in": [name for name in state if state[name].isnan().any()],
    }
    for fault, names in faults.items():
        if names:
            raise InputError(f"{path}: {fault} {listing(names)}")
    for name in sparse:
        owner, _, leaf = name.rpartition(".")
        setattr(
            module.get_submodule(owner),
            leaf,
            state.pop(name).to_sparse(layout=own[name].layout).to(own[name].device),
        )
    module.load_state_dict(state | extra, strict=False)
