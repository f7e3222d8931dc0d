"""An optimizer for each hosted agent, whose parameters are views of that agent's row."""

import logging
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from p2p_agent.arrays import Floats, Snapshot
from p2p_agent.errors import RunError
from p2p_agent.problems.oracle import Block
from p2p_agent.problems.torch.module import Tensor, torch, users_code
from p2p_agent.problems.torch.optimizers.layerwise import Layerwise
from p2p_agent.problems.torch.optimizers.state import as_arrays, from_arrays
from p2p_agent.user_code.tracebacks import describe

log = logging.getLogger(__name__)

_BOUNDED = Layerwise, torch.optim.Adam, torch.optim.AdamW

Recipe = Callable[[list[Tensor]], Sequence[Any]]
"""From the parameters to their optimizers, and any schedulers."""


class Own:
    """One agent's. A scheduler's state is not stored: it is stepped again, as after a leap."""

    def __init__(self, recipe: Recipe, like: Sequence[Tensor]) -> None:
        self.parameters = [torch.nn.Parameter(tensor.detach().cpu()) for tensor in like]
        parts = recipe(self.parameters)
        self.optimizers = [part for part in parts if isinstance(part, torch.optim.Optimizer)]
        self.schedulers = [part for part in parts if part not in self.optimizers]
        self.views: list[tuple[Tensor, Tensor]] = []  # of each parameter, and of its gradient
        self._scheduled = 0

    def step(self, step: int) -> None:
        """An optimizer or its hooks may give a parameter or a gradient other storage."""
        self._schedule(step)
        for parameter, (values, gradient) in zip(self.parameters, self.views, strict=True):
            parameter.data, parameter.grad = values, gradient
        for optimizer in self.optimizers:
            optimizer.step()
        for parameter, (values, _) in zip(self.parameters, self.views, strict=True):
            if parameter.data_ptr() != values.data_ptr():
                values.copy_(parameter.data)

    def _schedule(self, step: int) -> None:
        """`OneCycleLR` takes one step past its end, to a rate that may be negative, then raises."""
        while self.schedulers and self._scheduled < step:
            self._scheduled += 1
            try:
                with warnings.catch_warnings(action="ignore"):  # of steps that were left out
                    for scheduler in self.schedulers:
                        scheduler.step()
            except Exception as error:
                text = "problem.optimizer: its scheduler stops at step %d: %s"
                log.warning(text, self._scheduled, describe(error))
                self.schedulers = []
                for group in (group for one in self.optimizers for group in one.param_groups):
                    group["lr"] = max(0.0, group["lr"])
        self._scheduled = step

    def state(self) -> object:
        return self._scheduled, [optimizer.state_dict() for optimizer in self.optimizers]

    def restore(self, state: Any) -> None:
        self._schedule(state[0])
        for optimizer, stored in zip(self.optimizers, state[1], strict=True):
            optimizer.load_state_dict(stored)
            own = [p for group in optimizer.param_groups for p in group["params"]]
            # Loading casts integers, and takes text apart.
            optimizer.state.update({own[at]: kept for at, kept in stored["state"].items()})


class EachAgent:
    def __init__(self, recipe: Recipe, name: str, like: Sequence[Tensor], block: Block) -> None:
        self._recipe, self._name, self._like, self._block = recipe, name, like, block
        self._sizes = [tensor.numel() for tensor in like]
        self.stepped = sum(self._sizes)
        self._own = [self._new() for _ in block.agents]
        self.bounded = all(isinstance(one, _BOUNDED) for one in self._own[0].optimizers)

    def _new(self) -> Own:
        with users_code(self._name), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self._block.seed)
            return Own(self._recipe, self._like)

    def start(self, x: Floats, m: Floats) -> Floats:
        y = x.copy()
        for own, values, gradient in zip(self._own, y, m, strict=True):
            own.views = [*zip(self._split(values), self._split(gradient), strict=True)]
        return y

    def _split(self, row: Floats) -> list[Tensor]:
        parts = torch.from_numpy(row[: self.stepped]).split(self._sizes)
        return [part.view_as(like) for part, like in zip(parts, self._like, strict=True)]

    def step(self, row: int, step: int) -> None:
        torch.default_generator.manual_seed(hash((self._block.seed, self._block.agents[row], step)))
        try:
            self._own[row].step(step)
        except Exception as error:
            raise RunError(f"{self._name} fails at step {step:,}: {describe(error)}") from None

    def finish(self) -> None:
        for own in self._own:
            own.views = []
            for parameter in own.parameters:
                parameter.data = torch.zeros(()).expand_as(parameter)

    def forget(self, row: int) -> None:
        self._own[row] = self._new()

    def snapshot(self) -> dict[str, Floats]:
        with users_code(self._name):
            each = [as_arrays(own.state(), f"optimizer{row}") for row, own in enumerate(self._own)]
        return {name: array for arrays in each for name, array in arrays.items()}

    def restore(self, snapshot: Snapshot) -> None:
        for row in range(len(self._own)):
            self.forget(row)
            with users_code(f"{self._name} cannot take its stored state"):
                self._own[row].restore(from_arrays(snapshot, f"optimizer{row}"))
