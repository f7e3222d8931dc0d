"""The losses of a PyTorch model, and what a user's own shows of itself on made-up rows."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, Literal

from p2p_agent.problems.torch.module import FlatModule, Tensor, outputs_in, torch, users_code
from p2p_agent.user_code import importing

Loss = Callable[..., Tensor]
Meaning = Literal["class", "class at each position", "next class", "number", "yes or no"]


def _cross_entropy(outputs: Tensor, labels: Tensor) -> Tensor:
    if outputs[0].numel() == 1:
        return torch.nn.functional.binary_cross_entropy_with_logits(outputs, labels)
    return torch.nn.functional.cross_entropy(outputs, labels)


LOSSES: dict[str, Loss] = {"cross-entropy": _cross_entropy, "mse": torch.nn.functional.mse_loss}


def find(name: str) -> Loss:
    """A class, such as `torch.nn:L1Loss`, stands for its default instance."""
    with users_code(f"problem.loss: {name}"):
        loss: Loss = LOSSES.get(name) or importing.find(name)
        return loss() if isinstance(loss, type) else loss


def takes_flat(loss: Loss, output: Tensor) -> bool:
    """For one output. Labels in the wrong shape would pair each row with every other's label."""
    if loss in LOSSES.values():
        return False
    outputs = output.new_tensor([0.1, 0.8]).view(2, *output.shape[1:])
    labels = output.new_tensor([0, 1])
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        return not loss(outputs, labels).mean().isclose(loss(outputs, 1 - labels).mean())
    return False


def takes_logits(loss: Loss, output: Tensor) -> bool:
    """Whether it still falls as the outputs go far beyond the labels 0 and 1."""
    yes = torch.ones_like(output)
    for labels in (torch.cat([0 * yes, yes]), torch.cat([0 * yes, yes]).reshape(-1)):
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            near, far = (loss(size * torch.cat([-yes, yes]), labels).mean() for size in (1, 1e12))
            if far < near:
                return True
    return False


def with_own_loss(returned: Any) -> tuple[Tensor | None, Tensor | None]:
    """The loss and the outputs in what a module has returned, as far as they are there."""
    loss = (
        returned.get("loss") if isinstance(returned, Mapping) else getattr(returned, "loss", None)
    )
    if loss is None:
        parts = [*returned[:2]] if isinstance(returned, tuple) else [returned]
        lone = [at for at, part in enumerate(parts) if torch.is_tensor(part) and not part.ndim]
        loss, returned = parts.pop(lone[0]) if lone else None, next(iter(parts), None)
    with suppress(TypeError):
        return loss, outputs_in(returned)
    return loss, None


def meaning(loss: Tensor, outputs: Tensor, labels: Tensor) -> Meaning | None:
    """What the outputs say of the labels, if just one usual loss has the module's own value."""
    functional, values = torch.nn.functional, dict[Meaning, Tensor]()
    if labels.numel() == outputs.numel():
        pair = outputs.reshape(-1), labels.reshape(-1).float()
        values["number"] = functional.mse_loss(*pair)
        values["yes or no"] = functional.binary_cross_entropy_with_logits(*pair)
    elif not labels.is_floating_point():
        with suppress(IndexError, RuntimeError, ValueError):
            if labels.numel() == len(outputs) and outputs.ndim == 2:
                values["class"] = functional.cross_entropy(outputs, labels.reshape(-1))
            elif outputs.shape[:-1] == labels.shape:
                # Along any axis but the last, a sum over a vocabulary is rounded too coarsely.
                scores = outputs.log_softmax(-1).movedim(-1, 1)
                values["class at each position"] = functional.nll_loss(scores, labels)
                values["next class"] = functional.nll_loss(scores[:, :, :-1], labels[:, 1:])
    same = [name for name, value in values.items() if value.isclose(loss.float().mean(), 2e-5)]
    return same[0] if len(same) == 1 else None


def regresses(loss: str, module: FlatModule) -> bool:
    """A guess before any row is read: the model has one output, and that is no logit."""
    if module.parameters[-1].shape[:1] != (1,):
        return False
    return not any(takes_logits(find(loss), torch.ones(shape)) for shape in [(1,), (1, 1)])
