"""How much each site counts in the objective."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from p2p_agent.algorithms.settings import Descent, DsgdSettings

if TYPE_CHECKING:
    from p2p_agent.problems.supervised.kind import RowsKind

MAX_SHARE = 0.5  # no site outweighs all the others together


def max_share(problem: "RowsKind", algorithm: Descent, sites: int) -> float:
    """A drawn partition's counts are nobody's claim.

    Under DSGD, or as one of two, a poisoned site spoils the model whatever its share. Forgers
    share one cap, or their claims would leave the honest sites no weight.
    """
    forgers = algorithm.forgers
    defends = forgers or not isinstance(algorithm, DsgdSettings)
    claimed = problem.partition in ("column", "files") and defends
    return problem.max_share or (MAX_SHARE / max(1, forgers) if claimed and sites > 2 else 1.0)


def shares(
    problem: "RowsKind", algorithm: Descent, counts: Mapping[int, int] | None
) -> dict[int, float] | None:
    """Each site's share, or None if all count the same.

    What the largest sites have above the cap goes to the others, in proportion to their rows.
    """
    if not counts:
        return None
    even = 1 / max(1, sum(map(bool, counts.values())))  # a site's rows may all be left out
    if problem.weighting == "equal":
        return None if all(counts.values()) else {i: even * bool(n) for i, n in counts.items()}
    most, rest, rows = (
        max(max_share(problem, algorithm, len(counts)), even),
        1.0,
        sum(counts.values()),
    )
    result = {}
    for site in sorted(counts, key=lambda site: -counts[site]):
        result[site] = min(most, rest * counts[site] / max(rows, 1))
        rest, rows = rest - result[site], rows - counts[site]
    return result if len({*counts.values()}) > 1 else None


def capped(
    problem: "RowsKind", algorithm: Descent, counts: Mapping[int, int] | None
) -> dict[int, str]:
    """For each site that the cap holds back, a sentence that says so."""
    if problem.weighting == "equal":
        return {}
    given, rows = shares(problem, algorithm, counts), sum((counts or {}).values())
    return {
        site: f"has {counts[site] / rows:.0%} of the rows but counts for {share:.0%}, so that no "
        "site can take control by its size; problem.max_share = 1 lifts the cap"
        for site, share in (given or {}).items()
        if counts and counts[site] / rows > share + 1e-9
    }
