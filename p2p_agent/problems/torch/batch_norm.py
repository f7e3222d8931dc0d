"""Batch norm's running statistics. They travel and mix with the weights, but follow no gradient."""

import numpy as np

from p2p_agent.algorithms.state import Observation
from p2p_agent.arrays import Floats

_RATE = 0.2
_BOUND = 0.5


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
