"""Randomness that is a function of (seed, agent, round) and of nothing else.

So placement cannot change a draw, the seed and the round number are the whole random state of a
checkpoint, and an oracle asked twice in one round uses the same sample both times.
"""

from collections.abc import Callable, Mapping
from enum import IntEnum
from functools import lru_cache
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

_JUMP = 0x9E3779B97F4A7C15F39CC0605CEDC835  # 2**128 / golden ratio: multiples stay far apart
_PAGE_ENTRIES = 1024

Scalar = TypeVar("Scalar", bound=np.generic)


class Purpose(IntEnum):
    TRUTH = 0
    VICTIMS = 1
    ORACLE = 2
    ATTACK = 3  # and upwards, one for each attack of a run
    SURVEY = 2**30


def generator(seed: int, *key: int) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64DXSM(np.random.SeedSequence(seed, spawn_key=key)))


@lru_cache(16)
def _leap(pages: int) -> tuple[int, int]:
    """The generator is linear, so going on by `pages` sets state = a * state + c * increment.

    a and c are the same for all agents and, from one page to the next, for the whole run.
    """
    bits: Any = np.random.PCG64DXSM(0)

    def reached(state: int, increment: int) -> int:
        bits.state |= {"state": {"state": state, "inc": increment}}
        return int(bits.advance(pages * _JUMP % 2**128).state["state"]["state"])

    return reached(1, 0), reached(0, 1)


class Stream:
    """One agent's generator, which can be wound to any of its independent pages."""

    def __init__(self, seed: int, purpose: int, agent: int) -> None:
        self.rng = generator(seed, purpose, agent)
        self._bits: Any = self.rng.bit_generator
        self._number, self._opening = -1, self._bits.state  # the last page, and its first state

    def page(self, number: int) -> np.random.Generator:
        (a, c), words = _leap(number - self._number), self._opening["state"]
        words["state"] = (a * words["state"] + c * words["inc"]) & (2**128 - 1)
        self._number, self._bits.state = number, self._opening
        return self.rng


class Draws(Generic[Scalar]):
    """`width` random numbers for each agent and round, drawn many rounds at a time.

    `fill(rng, row, out)` writes one agent's page, of shape (rounds, width).
    """

    def __init__(
        self,
        streams: Mapping[int, Stream],
        width: int,
        dtype: type[Scalar],
        fill: Callable[[np.random.Generator, int, NDArray[Scalar]], object],
    ) -> None:
        self._streams, self._fill = streams, fill
        self._rounds = max(1, _PAGE_ENTRIES // width)
        self._pages = np.empty((len(streams), self._rounds, width), dtype)
        self._page = -1

    def at(self, t: int) -> NDArray[Scalar]:
        page, line = divmod(t, self._rounds)
        if page != self._page:
            for row, stream in enumerate(self._streams.values()):
                self._fill(stream.page(page), row, self._pages[row])
            self._page = page
        return self._pages[:, line]


def normal_draws(streams: Mapping[int, Stream], width: int, std: float) -> Draws[np.float64]:
    def fill(rng: np.random.Generator, _row: int, out: NDArray[np.float64]) -> None:
        rng.standard_normal(out=out)
        out *= std

    return Draws(streams, width, np.float64, fill)
