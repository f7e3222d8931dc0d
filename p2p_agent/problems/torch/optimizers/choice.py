"""Which optimizer a run takes, and at what rate if the user names none."""

import inspect
import logging
from functools import partial
from typing import TYPE_CHECKING, Any

from p2p_agent.algorithms.settings import Descent
from p2p_agent.errors import InputError
from p2p_agent.problems.oracle import Block
from p2p_agent.problems.torch.module import FlatModule, Tensor, find_seeded, torch, users_code
from p2p_agent.problems.torch.optimizers.each_agent import EachAgent, Own, Recipe
from p2p_agent.problems.torch.optimizers.layerwise import Layerwise
from p2p_agent.problems.torch.optimizers.state import as_arrays

if TYPE_CHECKING:
    from p2p_agent.problems.torch.kind import TorchKind

log = logging.getLogger(__name__)

_LENGTH = 0.5  # of a step that moves every entry by its rate
_MOST = 0.01
_SGD = 0.1
_RISE, _FALL = 20, 300  # steps


def chosen(
    settings: "TorchKind", algorithm: Descent, flat: FlatModule, block: Block
) -> EachAgent | None:
    """None if the rule is to step along the gradients themselves."""
    name, rate = settings.optimizer, settings.learning_rate
    if name == "auto":
        name = "adamw" if rate else _suited(flat.module, algorithm)
    if name == "none":
        return None
    where = f"problem.optimizer: {settings.optimizer}"
    if ":" not in name:  # PyTorch's treat all entries alike, and one tensor is quicker than many
        like = flat.parameters if name == "layerwise" else [flat.weights]
        return EachAgent(partial(_built_in, name, rate), where, like, block)
    with users_code(where), torch.random.fork_rng(devices=[]):
        make = find_seeded(name, block.seed)
        if rate and "lr" in inspect.signature(make).parameters:
            make = partial(make, lr=rate)
        elif rate:
            log.warning("problem.learning_rate has no effect, as %s takes no argument lr", name)
    _try_out(partial(_users, make), where, flat)
    return EachAgent(partial(_users, make), where, flat.parameters, block)


def _suited(module: Any, algorithm: Descent) -> str:
    """A step that changes each layer by a share of its size wrecks adapters and trained attention.

    An adapter starts at zero beside frozen weights. Training shows in a norm's gains, which all
    begin alike.
    """
    parameters, layers = [*module.parameters()], [*module.modules()]
    frozen = any(not p.requires_grad for p in parameters)
    adapted = frozen and any(p.requires_grad and p.ndim > 1 and not p.any() for p in parameters)
    norms = (layer for layer in layers if "Norm" in type(layer).__name__)
    gains = (norm.weight for norm in norms if torch.is_tensor(getattr(norm, "weight", None)))
    trained = any(gain.min() < gain.max() for gain in gains)
    attends = any("Attention" in type(layer).__name__ for layer in layers)
    if algorithm.local_steps > 1:
        return "adamw" if adapted or attends or trained else "layerwise"
    untuned = {*algorithm.schedules} <= {"auto", None}
    return "adamw" if untuned and (adapted or (attends and trained)) else "none"


def _built_in(name: str, rate: float | None, parameters: list[Tensor]) -> list[Any]:
    automatic = min(_MOST, _LENGTH / sum(p.numel() for p in parameters) ** 0.5)
    if name == "layerwise":
        optimizer = Layerwise(parameters, 2 * automatic)  # fewer of its entries move that far
    elif name == "sgd":
        optimizer = torch.optim.SGD(parameters, rate or _SGD)
    else:
        betas = 0.9 if rate else 0.5, 0.999  # the rounds have a momentum of their own
        fused = torch.__version__ >= "2.4"  # it needs no room beside its two moments
        optimizer = torch.optim.AdamW(parameters, rate or automatic, betas, fused=fused)
    return [optimizer] if rate else [optimizer, torch.optim.lr_scheduler.LambdaLR(optimizer, _pace)]


def _pace(step: int) -> float:
    """It does not depend on the last round, so a run can be extended."""
    return float(min(1, (step + 1) / _RISE) / (1 + step / _FALL) ** 0.5)


def _users(make: Any, parameters: list[Tensor]) -> list[Any]:
    made = make(parameters)
    parts = [*filter(None, made)] if isinstance(made, tuple | list) else [made]
    optimizers = [part for part in parts if isinstance(part, torch.optim.Optimizer)]
    if not optimizers or not all(hasattr(part, "step") for part in parts):
        kinds = ", ".join(type(part).__name__ for part in parts)
        raise TypeError(f"it returned {kinds}, not an optimizer or an optimizer and a scheduler")
    given = {*map(id, parameters)}
    groups = (group for optimizer in optimizers for group in optimizer.param_groups)
    if any(id(p) not in given for group in groups for p in group["params"]):
        raise ValueError("its optimizer should be made of the parameters that it is given")
    return parts


def _try_out(recipe: Recipe, where: str, flat: FlatModule) -> None:
    """Find before the rounds one that needs a closure or a score, or whose state cannot be kept."""
    with users_code(where), torch.random.fork_rng(devices=[]):
        own = Own(recipe, [parameter.clone() for parameter in flat.parameters])
        for parameter in own.parameters:
            parameter.grad = torch.ones_like(parameter)
        for part in *own.optimizers, *own.schedulers:
            try:
                part.step()
            except TypeError as error:
                text = f"{type(part).__name__} should step with no arguments: {error}"
                raise InputError(f"{where}: {text}") from None
        as_arrays(own.state(), "")
