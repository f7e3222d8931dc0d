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

Recipe = Callable[[list[Tensor]], tuple[Any, Any]]
"""From the parameters to an optimizer, and its scheduler or None."""


class _Own:
    """A scheduler's state is not stored: it is stepped again, as it is after a leap."""

    def __init__(self, recipe: Recipe, like: Sequence[Tensor]) -> None:
        self.parameters = [torch.nn.Parameter(tensor.detach().cpu()) for tensor in like]
        self.optimizer, self._scheduler = recipe(self.parameters)
        self.scheduled = 0

    def schedule(self, step: int) -> None:
        """One that has run out, as `OneCycleLR` does, leaves its last rate."""
        while self._scheduler and self.scheduled < step:
            self.scheduled += 1
            try:
                with warnings.catch_warnings(action="ignore"):  # of steps that were left out
                    self._scheduler.step()
            except Exception as error:
                text = "problem.optimizer: its scheduler stops at step %d: %s"
                log.warning(text, self.scheduled, describe(error))
                self._scheduler = None
        self.scheduled = step


class EachAgent:
    def __init__(self, recipe: Recipe, name: str, like: Sequence[Tensor], block: Block) -> None:
        self._recipe, self._name, self._like, self._block = recipe, name, like, block
        self._sizes = [tensor.numel() for tensor in like]
        self.stepped = sum(self._sizes)
        self._own = [self._new() for _ in block.agents]
        self.bounded = isinstance(self._own[0].optimizer, _BOUNDED)

    def _new(self) -> _Own:
        with users_code(self._name), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self._block.seed)
            return _Own(self._recipe, self._like)

    def start(self, x: Floats, m: Floats) -> Floats:
        y = x.copy()
        for own, *rows in zip(self._own, y, m, strict=True):
            parts = (torch.from_numpy(row[: self.stepped]).split(self._sizes) for row in rows)
            for parameter, values, gradient in zip(own.parameters, *parts, strict=True):
                parameter.data = values.view_as(parameter)
                parameter.grad = gradient.view_as(parameter)
        return y

    def step(self, row: int, step: int) -> None:
        own = self._own[row]
        own.schedule(step)
        torch.default_generator.manual_seed(hash((self._block.seed, self._block.agents[row], step)))
        try:
            own.optimizer.step()
        except Exception as error:
            raise RunError(f"{self._name} fails at step {step:,}: {describe(error)}") from None

    def finish(self) -> None:
        for own in self._own:
            for parameter, like in zip(own.parameters, self._like, strict=True):
                parameter.data = torch.zeros(()).expand_as(like)

    def forget(self, row: int) -> None:
        self._own[row].optimizer.state.clear()

    def snapshot(self) -> dict[str, Floats]:
        arrays: dict[str, Floats] = {}
        for row, own in enumerate(self._own):
            with users_code(self._name):
                state = own.scheduled, own.optimizer.state_dict()
                arrays |= as_arrays(state, f"optimizer{row}")
        return arrays

    def restore(self, snapshot: Snapshot) -> None:
        self._own = [self._new() for _ in self._own]
        for row, own in enumerate(self._own):
            step, state = from_arrays(snapshot, f"optimizer{row}")
            own.schedule(step)
            with users_code(f"{self._name} cannot take its stored state"):
                own.optimizer.load_state_dict(state)
