"""The automatic optimizer for local steps, unless a module is pretrained or has attention."""

from p2p_agent.problems.torch.module import Tensor, torch

_MEMORY = 0.999
_TINY = 1e-8


class Layerwise(torch.optim.Optimizer):  # type: ignore[misc]
    """RMSprop with one second moment for a whole tensor, as in NovoGrad (Ginsburg and others).

        s = the running mean of mean(g^2);  x -= lr g / sqrt(s)

    A moment for each entry would flatten just those entries in which a site differs from the
    others, so a class that few sites hold would be outvoted. Momentum is left to the rounds.
    """

    def __init__(self, parameters: list[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    def step(self) -> None:
        (group,) = self.param_groups
        for x in group["params"]:
            state = self.state[x]
            count, moment = state.get("count", 0) + 1, state.get("moment", 0.0)
            latest = x.grad.norm().item() ** 2 / max(1, x.numel())
            moment += (1 - _MEMORY) / (1 - _MEMORY**count) * (latest - moment)
            state.update(count=count, moment=moment)
            x.data.add_(x.grad, alpha=-group["lr"] / (moment**0.5 + _TINY))
