"""Set a share of the rows aside, to measure on."""

import numpy as np

from p2p_agent.arrays import Bools, Ints
from p2p_agent.data.prepare.site_column import rows_by_site
from p2p_agent.data.rows import Rows

_STREAM = 2**31 + 0x401D  # above every agent id, so no agent draws the same numbers


def split(rows: Rows, share: float, by_class: bool, seed: int) -> tuple[Rows, Rows]:
    """The training rows and the held-out ones, in like proportions at each site and in each class.

    A site's choice depends on its own rows alone, so it is the same in a file of its own.
    """
    strata = rows.labels.values[rows.kept] if by_class else np.zeros(len(rows.kept))
    held = np.zeros(len(rows.kept), bool)
    for at in rows_by_site(rows).values():
        _, firsts, codes = np.unique(strata[at], return_index=True, return_inverse=True)
        held[at] = _draw(firsts[codes], share, seed)
    return rows.keep(~held), rows.keep(held)


def _draw(strata: Ints, share: float, seed: int) -> Bools:
    """Systematic sampling, which leaves every stratum a row to train on."""
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_STREAM,)))
    order = np.lexsort((rng.random(len(strata)), strata))
    spare = order[1:][np.diff(strata[order]) == 0]
    count = min(len(spare), round(share * len(strata)))
    held = np.zeros(len(strata), bool)
    held[spare[((np.arange(count) + 0.5) * len(spare) / max(count, 1)).astype(int)]] = True
    return held
