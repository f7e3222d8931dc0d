"""Decide which agent holds which rows."""

from collections.abc import Sequence

import numpy as np

from p2p_agent.arrays import Floats, Ints
from p2p_agent.data.cache import Arrays
from p2p_agent.data.settings import DataSettings
from p2p_agent.errors import InputError

_STREAM = 2**31 + 0xDA7A  # above every agent id, so no agent draws the same numbers


def shards(
    settings: DataSettings,
    arrays: Arrays,
    regression: bool,
    agents: Sequence[int],
    hosted: Sequence[int],
    seed: int,
) -> dict[int, Ints] | None:
    """The row numbers of every agent whose rows are in `arrays`; None if all share all."""
    if settings.partition == "shared":
        return None
    if settings.partition in ("files", "column"):
        return of_sites(arrays["sites"], hosted if settings.partition == "files" else agents)
    targets, count = arrays["targets"], len(agents)
    if len(targets) < count:
        raise InputError(
            f"{settings.data}: {len(targets)} rows are too few to split among {count} agents;"
            ' use fewer agents or partition = "shared"'
        )
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_STREAM,)))
    if settings.partition == "iid":
        return of_sites(rng.permutation(len(targets)), agents)
    strata = _deciles(targets) if regression else targets.astype(np.int64)
    return of_sites(_dirichlet(strata, count, settings.concentration, rng), agents)


def of_sites(sites: Ints, agents: Sequence[int]) -> dict[int, Ints]:
    """Deal the sites to the agents in turn, and give each agent the numbers of its rows."""
    owners = sites % len(agents)
    ends = np.cumsum(np.bincount(owners, minlength=len(agents)))
    return dict(zip(agents, np.split(np.argsort(owners, kind="stable"), ends[:-1]), strict=True))


def _deciles(targets: Floats) -> Ints:
    return np.searchsorted(np.quantile(targets, np.arange(1, 10) / 10), targets)


def _dirichlet(strata: Ints, count: int, concentration: float, rng: np.random.Generator) -> Ints:
    """Spread each stratum over the agents in proportions drawn from a Dirichlet distribution."""
    owners = np.empty(len(strata), np.int64)
    for stratum in np.unique(strata):
        rows = rng.permutation(np.flatnonzero(strata == stratum))
        cuts = np.cumsum(rng.dirichlet(np.full(count, concentration)))[:-1] * len(rows)
        owners[rows] = np.searchsorted(cuts, np.arange(len(rows)) + 0.5)
    # An agent left with nothing takes one row from an agent that has more than one.
    served, first_rows = np.unique(owners, return_index=True)
    unserved = np.delete(np.arange(count), served)
    spare = np.delete(np.arange(len(owners)), first_rows)
    owners[rng.choice(spare, len(unserved), replace=False)] = unserved
    return owners
