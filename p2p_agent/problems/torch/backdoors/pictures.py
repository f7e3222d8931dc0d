"""Where a row's pixels are, if it is a picture."""

import math
from collections.abc import Sequence

from p2p_agent.problems.torch.module import Tensor, torch

_LEAST_SIDE = 8
_MAX_CHANNELS = 4


def pixels(shape: Sequence[int]) -> Tensor | None:
    """Places in the flattened row, by channel, line and column. A flat row may be a square."""
    places = torch.arange(math.prod(shape)).view(tuple(shape))
    if len(shape) == 1 and (side := math.isqrt(shape[0])) ** 2 == shape[0]:
        places = places.view(side, side)
    if len(shape) == 3 and shape[2] <= _MAX_CHANNELS:
        places = places.movedim(2, 0)
    if places.ndim < 2 or min(places.shape[-2:]) < _LEAST_SIDE:
        return None
    return places.reshape(-1, *places.shape[-2:])
