"""After the last round, each site looks for a trigger in its rows: docs/methods/suspects.md."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.limits import MAX_SITES
from p2p_agent.problems.oracle import Block, Closing, Conclusion
from p2p_agent.problems.standing import LEARNED
from p2p_agent.problems.sums import max_entries
from p2p_agent.problems.torch.backdoors.transplants import Site, Transplants, transplant
from p2p_agent.user_code.tracebacks import describe

log = logging.getLogger(__name__)

_EFFORT = 0.015  # rows that a site looks at, for each row that it has trained on
_LEAST_ROWS, _MOST_ROWS = 64, 512
_HELD = 5  # rows of a class, for a site to have a say on it
# Shares of the hosts that a part turns. It takes less to speak for a site than to accuse one.
_SIGN, _LIKELY, _PROOF = 0.5, 0.75, 0.9
_SHOWN = 0.25  # the share of a class's rows with a sign, at which a site shows it too
_LEAST_CARRIERS = 4
_TIMES = 8  # how much more common they must be than at the other sites


def audit(closing: Closing, block: Block, classes: Sequence[str], batch: int) -> Conclusion:
    """Whether it takes place follows from the settings alone, so no node waits for another."""
    algorithm, sums, size = closing.algorithm, closing.sums, 4 * len(classes)
    most = min(_MOST_ROWS, int(_EFFORT * closing.rounds * algorithm.local_steps * batch))
    if sums.masked or algorithm.forgers or not algorithm.clips or most < _LEAST_ROWS:
        return
    if not 2 < len(block.graph) <= MAX_SITES or size > max_entries(len(block.graph)):
        return
    found = {
        agent: tried
        for agent, site, x in zip(block.agents, closing.all_rows(), closing.x, strict=True)
        if site.rows and agent not in closing.named and (tried := _tried(site, x, most, batch))
    }
    parts = {agent: _say(tried, len(classes)) for agent, tried in found.items()}
    total = yield from sums.persisting(lambda: sums.total(size, parts))
    for agent, tried in found.items():
        if evidence := next(_evidence(tried, total - parts[agent], classes), None):
            closing.named[agent] = evidence


def _tried(site: Site, x: Floats, most: int, batch: int) -> Transplants | None:
    try:
        return transplant(site, x, most, batch)
    except (Exception, SystemExit) as error:  # it must not cost the model
        log.warning("a site's rows were not checked for a backdoor: %s", describe(error))
        return None


def _say(tried: Transplants, classes: int) -> Floats:
    """By class: whether the site shows signs, or is clear; if so, its rows and likely carriers."""
    rows, signs, likely = (
        np.bincount(tried.labels[tried.turned >= least], minlength=classes)
        for least in (0, _SIGN, _LIKELY)
    )
    shows = signs > _SHOWN * rows
    clear = (rows >= _HELD) & ~shows
    return np.concatenate([shows, clear, clear * rows, clear * likely]).astype(float)


def _evidence(tried: Transplants, others: Floats, classes: Sequence[str]) -> Iterator[str]:
    shows, clear, rows, likely = others.reshape(4, -1)
    for label in np.unique(tried.labels):
        carriers = (own := tried.labels == label) & (tried.turned >= _PROOF)
        if carriers.sum() < _LEAST_CARRIERS or clear[label] <= max(1, shows[label]):
            continue
        if carriers.sum() / own.sum() >= _TIMES * (1 + likely[label]) / (1 + rows[label]):
            uses = np.bincount(tried.parts[carriers].ravel())
            lines, columns = np.divmod(np.flatnonzero(uses >= 0.9 * uses.max()), tried.width)
            yield (
                f"Its rows seem to hold a backdoor. In {carriers.sum()} of {tried.looked_at} rows"
                f" ({carriers.sum() / tried.looked_at:.0%}), a small part near line"
                f" {np.median(lines):.0f}, column {np.median(columns):.0f} of the picture decides"
                f" the class {classes[label]:.60}, and gives that class to"
                f" {tried.turned[carriers].mean():.0%} of the other rows that it is copied to."
                f" {clear[label]:.0f} other sites with that class show no such thing. {LEARNED}"
            )
