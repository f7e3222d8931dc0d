"""A user's `torch.nn.Module` as a function of one flat vector. Importing this imports PyTorch."""

import copy
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import accumulate, pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from p2p_agent.algorithms.state import Observation
from p2p_agent.arrays import Floats
from p2p_agent.errors import InputError
from p2p_agent.problems.torch.schedules import Layers
from p2p_agent.user_code import importing
from p2p_agent.user_code.tracebacks import describe

if TYPE_CHECKING:
    from p2p_agent.problems.torch.kind import TorchKind

try:
    import torch

    from p2p_agent.problems.torch import weights_file
except ImportError as error:
    raise InputError(
        f"problem: a torch model needs {error.name}; pip install 'p2p-agent[torch]'"
    ) from None

__all__ = ["FlatModule", "Inputs", "Tensor", "find_seeded", "torch", "users_code"]

for _switch in (
    "HUB_DISABLE_PROGRESS_BARS",
    "DATASETS_DISABLE_PROGRESS_BARS",
    "HUB_DISABLE_TELEMETRY",
):
    os.environ.setdefault(f"HF_{_switch}", "1")  # before a user's file imports Hugging Face's

Tensor = Any
Inputs = dict[int | str, Any]
"""The arguments of a module's `forward`, by position or keyword."""

_STATISTICS = "running_mean", "running_var"
_TINY = 1e-8  # added to a variance, so that it has a logarithm
_LEAST = 0.1  # the size of a row of weights that starts at zero; PyTorch's usual rows have 0.58
_RATE = 0.2
_BOUND = 0.5


@contextmanager
def users_code(what: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"{what}: {describe(error)}") from None


def find_seeded(reference: str, seed: int) -> Any:
    """A file may draw or seed as it is imported, which happens only once in each process."""
    torch.default_generator.manual_seed(seed)
    found = importing.find(reference)
    torch.default_generator.manual_seed(seed)
    return found


def find_callable(key: str, reference: str | None) -> Callable[..., Any] | None:
    """A class stands for its default instance."""
    if reference is None:
        return None
    with users_code(f"problem.{key}: {reference}"), torch.random.fork_rng(devices=[]):
        found = find_seeded(reference, 0)
        if not callable(function := found() if isinstance(found, type) else found):
            raise TypeError(f"it is {type(function).__name__}, not a function")
        return cast(Callable[..., Any], function)


def outputs_in(returned: Any) -> Tensor:
    """Of what a module has returned."""
    outputs: Tensor = (
        returned.get("logits", returned) if isinstance(returned, Mapping) else returned
    )
    outputs = getattr(outputs, "logits", outputs)
    outputs = outputs[0] if isinstance(outputs, tuple) else outputs
    if not torch.is_tensor(outputs):
        raise TypeError(f"it returned {type(outputs).__name__}, not a tensor")
    return outputs.float() if outputs.is_floating_point() else outputs  # as under autocast


class FlatModule:
    """The vector holds the trainable parameters, then batch norm's means and log variances.

    A norm keeps its statistics if its parameters are frozen, it has no momentum, or the module
    keeps it in evaluation mode. All other buffers keep the values that they were built with.
    """

    def __init__(
        self, reference: str, options: Mapping[str, Any], seed: int, device: str = "cpu"
    ) -> None:
        self.device, self.lock = _device(device), threading.RLock()
        with users_code(f"problem.model: {reference}"), torch.random.fork_rng(devices=[]):
            if isinstance(make := find_seeded(reference, seed), torch.nn.Module):
                raise TypeError("it is a module already; name a class or function that makes one")
            module = make(**options)
            if not isinstance(module, torch.nn.Module):
                raise TypeError(f"it returned {type(module).__name__}, not a torch.nn.Module")
            self.module = module.float().to(self.device)
            named = {name: p for name, p in module.named_parameters() if p.requires_grad}
            if not named:
                raise ValueError("it has no trainable parameters")
            self.parameters = [*named.values()]
            self.weights = _join(self.parameters)
        self.shapes = {name: tuple(p.shape) for name, p in named.items()}
        self._views = [parameter.data for parameter in self.parameters]
        norms = [m for m in module.modules() if _has_statistics(m) and not _is_frozen(m)]
        self._frozen = [m for m in module.modules() if _has_statistics(m) and _is_frozen(m)]
        with users_code(f"problem.model: {reference}"):
            module.train()  # a module may keep some of its layers from training
        live = [m for m in norms if m.training and hasattr(m, "momentum")]
        self._momenta = [(layer, layer.momentum) for layer in live]
        # The others keep their place in the vector, as checkpoints have it, but never read it.
        places = [(layer, name) for name in _STATISTICS for layer in norms]
        statistics = [getattr(layer, name).clone() for layer, name in places]
        self._statistics = _join(statistics) if norms else self.weights[:0]
        self._tied = [
            (*at, view) for at, view in zip(places, statistics, strict=True) if at[0] in live
        ]
        self._tie()
        self.dimension = len(self.weights) + len(self._statistics)
        self.channels = len(self._statistics) // 2
        self._training: bool | None = None
        self._hold_buffers()

    @classmethod
    def of(cls, settings: "TorchKind", seed: int, device: str = "cpu") -> "FlatModule":
        """As a run begins. A start in safetensors sets the frozen parameters too."""
        flat = cls(settings.model, settings.options, seed, device)
        if settings.start and settings.start.endswith(".safetensors"):
            try:
                flat.read(Path(settings.start))
            except InputError as error:
                raise InputError(f"problem.start: {error}") from None
        return flat

    def _tie(self) -> None:
        """A pass may give a tensor other storage, as `weight.data = ...` does."""
        for parameter, view in zip(self.parameters, self._views, strict=True):
            if parameter.data_ptr() != view.data_ptr():
                parameter.data = view
        for layer, name, view in self._tied:
            if (buffer := getattr(layer, name)) is not view:
                setattr(layer, name, view.copy_(buffer.detach()))

    def _hold_buffers(self) -> None:
        self._held = []
        own = [*self._frozen, *(layer for layer, _ in self._momenta)]
        for layer in (layer for layer in self.module.modules() if layer not in own):
            for name, buffer in [*layer.named_buffers(recurse=False)]:
                expanded = weights_file.is_dense(buffer) and 0 in buffer.stride()
                if expanded:  # it could not be written to
                    buffer = buffer.clone(memory_format=torch.contiguous_format)
                    setattr(layer, name, buffer)
                self._held.append((layer, name, buffer, buffer.clone()))

    @property
    def layers(self) -> Layers:
        """A layer is the parameters of one submodule, such as a weight with its bias."""
        owners = [name.rpartition(".")[0] for name in self.shapes]
        ends = [0, *accumulate(p.numel() for p in self.parameters)]
        firsts = [at for at, owner in enumerate(owners) if not at or owner != owners[at - 1]]
        return [
            (slice(ends[first], ends[end]), _least_size(self.parameters[first]))
            for first, end in pairwise([*firsts, len(owners)])
        ]

    def vector(self) -> Floats:
        means, variances = self._statistics.view(2, self.channels)
        vector: Floats = torch.cat([self.weights, means, (variances + _TINY).log()]).cpu().numpy()
        return vector

    def load(self, x: Floats) -> None:
        self._tie()
        values = torch.from_numpy(np.require(x, requirements="W"))
        self.weights.copy_(values[: len(self.weights)])
        if self.channels:
            self._statistics.copy_(values[len(self.weights) :])
            self._statistics[self.channels :].exp_()

    def __call__(self, inputs: Inputs, *, training: bool) -> Any:
        if training is not self._training:
            self._training = training
            self.module.train(training)
            for layer in self._frozen:
                layer.eval()
            for layer, momentum in self._momenta:  # at 1, a pass leaves its batch's statistics
                layer.momentum = 1.0 if training else momentum
        self._restore_buffers()
        moved = {key: x.to(self.device) if torch.is_tensor(x) else x for key, x in inputs.items()}
        named = {key: moved.pop(key) for key in inputs if isinstance(key, str)}
        return self.module(*moved.values(), **named)

    def changed_buffers(self) -> list[str]:
        """By the last pass."""
        held = (entry for entry in self._held if weights_file.is_dense(entry[2]))
        now = [(name, getattr(layer, name), value) for layer, name, _, value in held]
        return [name for name, buffer, value in now if buffer is None or not buffer.equal(value)]

    def _restore_buffers(self) -> None:
        for layer, name, buffer, value in self._held:
            setattr(layer, name, buffer)
            if weights_file.is_dense(buffer):
                buffer.data.copy_(value)

    def write_gradient(self, loss: Tensor, x: Floats, out: Floats) -> None:
        """After a pass at x. Batch norm's entries are as `follow_batches` reads them."""
        parts = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
        flat = [part.detach().to_dense().reshape(-1) for part in parts]
        target = torch.from_numpy(out[: len(self.weights)])
        if self.device.type == "cpu":
            torch.cat(flat, out=target)
        else:
            target.copy_(torch.cat(flat))
        if channels := self.channels:
            self._tie()
            means, variances = self._statistics.view(2, channels).cpu().numpy()
            spread = np.exp(x[-channels:] / 2)
            out[-2 * channels : -channels] = (x[-2 * channels : -channels] - means) / spread
            out[-channels:] = 1 - (variances + _TINY) / spread**2

    def plain(self) -> Any:
        """A copy of the module in evaluation mode, whose tensors are its own."""
        module = copy.deepcopy(self.module).eval()
        for tensor in filter(weights_file.is_dense, [*module.parameters(), *module.buffers()]):
            tensor.data = tensor.data.clone()
        return module

    def serialized(self) -> bytes:
        self._restore_buffers()
        return weights_file.serialized(self.module)

    def unsaved(self) -> list[str]:
        return weights_file.unsaved(self.module)

    def read(self, path: Path) -> None:
        weights_file.read(self.module, path)
        self._hold_buffers()


def _least_size(first: Tensor) -> float:
    """A lone gain or offset is in the unit of the activations, about 1, wherever it starts."""
    weights: float = _LEAST * (*first.shape, 1)[0] ** 0.5
    return weights if first.ndim > 1 else max(1.0, weights)


def _join(tensors: list[Tensor]) -> Tensor:
    """One vector, of which the tensors become views."""
    flat = torch.cat([tensor.detach().reshape(-1) for tensor in tensors])
    for tensor, part in zip(tensors, flat.split([t.numel() for t in tensors]), strict=True):
        tensor.data = part.view(tensor.shape)
    return flat


def _has_statistics(layer: Any) -> bool:
    return all(torch.is_tensor(getattr(layer, name, None)) for name in _STATISTICS)


def _is_frozen(layer: Any) -> bool:
    trained = [parameter.requires_grad for parameter in layer.parameters()]
    return bool(trained) and not any(trained)


def _device(name: str) -> Any:
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).partition("\n")[0][:200]
        raise InputError(f"problem.device: {name} cannot be used here: {cause}") from None


def follow_batches(channels: int, seen: Observation, ignored: Floats | None) -> None:
    """An iterate ends with each channel's mean, and then the logarithms of their variances.

    In these places an oracle reports how far they are above its batch's, in standard deviations
    and as a share of the variance. Each report is clipped, so one site shifts a statistic by a
    fraction of its spread at most, and a suspect not at all. The rest of the round sees zeros.
    """
    reports = seen.m[:, -2 * channels :]
    moves = _RATE * np.clip(np.nan_to_num(reports), -_BOUND, _BOUND)
    reports.fill(0)
    if ignored is not None:
        moves[ignored > 0] = 0
    means, logarithms = seen.x[:, -2 * channels : -channels], seen.x[:, -channels:]
    means -= moves[:, :channels] * np.exp(logarithms / 2)
    logarithms -= moves[:, channels:]
