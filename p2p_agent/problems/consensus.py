"""One iterate to stand for many, chosen without knowing who is attacked."""

from collections.abc import Collection

import numpy as np

from p2p_agent.arrays import Floats, Ints, norms
from p2p_agent.graphs.ids import name_agents

_REACH = 3.0  # median distances
_ROUNDING = 1e-9


def consensus(ids: Ints, x: Floats, doubted: Collection[int] = ()) -> tuple[Floats, str]:
    """The mean of the iterates that lie near their median, and whose they are in words.

    The `doubted` count only if there is no one else. If most of the rest are honest, the median
    and the reach around it are set by honest iterates, whatever the others hold.
    """
    usable = np.isfinite(x).all(axis=1)
    trusted = usable & np.isin(ids, list(doubted), invert=True)
    keep = next((rows for rows in (trusted, usable) if rows.any()), ~usable)
    ids, x = ids[keep], x[keep]
    with np.errstate(all="ignore"):
        median = np.median(x, axis=0)
        distances = norms(x - median)
        near = ~(distances > _REACH * np.median(distances) + _ROUNDING * np.linalg.norm(median))
        mean = x[near].mean(axis=0)
    whose = name_agents(ids[near].tolist())
    return mean, f"the {'mean' if near.sum() > 1 else 'iterate'} of {whose}"
