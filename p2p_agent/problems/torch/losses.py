"""The losses of a PyTorch model, and what a user's own shows of itself on made-up rows."""

import warnings
from collections.abc import Callable
from contextlib import suppress

from p2p_agent.problems.torch.module import FlatModule, Tensor, torch, users_code
from p2p_agent.user_code import importing

Loss = Callable[..., Tensor]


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


def regresses(loss: str, module: FlatModule) -> bool:
    """A guess before any row is read: the model has one output, and that is no logit."""
    if module.parameters[-1].shape[:1] != (1,):
        return False
    return not any(takes_logits(find(loss), torch.ones(shape)) for shape in [(1,), (1, 1)])
