"""After the last round, each site looks for a trigger in its rows: docs/methods/suspects.md."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np

from p2p_agent.arrays import Floats, Ints
from p2p_agent.limits import MAX_SITES
from p2p_agent.problems.oracle import Block, Closing, Conclusion
from p2p_agent.problems.standing import LEARNED
from p2p_agent.problems.sums import max_entries
from p2p_agent.problems.torch.backdoors import stamps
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
_NEEDED, _TURNED = 0.75, 0.3  # for a stamp, which is a sign by itself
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
    shows = (signs > _SHOWN * rows) | np.isin(range(classes), [*tried.stamps])
    clear = (rows >= _HELD) & ~shows
    return np.concatenate([shows, clear, clear * rows, clear * likely]).astype(float)


def _evidence(tried: Transplants, others: Floats, classes: Sequence[str]) -> Iterator[str]:
    shows, clear, rows, likely = others.reshape(4, -1)
    for label in np.flatnonzero(clear > np.maximum(1, shows)).tolist():
        for carriers, pixels, turned in _triggers(tried, label, rows[label] / clear[label]):
            rate = carriers / max(carriers, (tried.labels == label).sum())
            if rate >= _TIMES * (1 + likely[label]) / (1 + rows[label]):
                line, column = np.median(np.divmod(pixels, tried.width), axis=1)
                yield (
                    f"Its rows seem to hold a backdoor. In {carriers} of {tried.looked_at} rows"
                    f" ({carriers / tried.looked_at:.0%}), a small part near line {line:.0f},"
                    f" column {column:.0f} of the picture decides the class {classes[label]:.60},"
                    f" and gives that class to {turned:.0%} of the other rows that it is copied"
                    f" to. {clear[label]:.0f} other sites with that class show no such thing."
                    f" {LEARNED}"
                )


def _triggers(tried: Transplants, label: int, usual: float) -> Iterator[tuple[int, Ints, float]]:
    """Each one's rows, pixels, and share of hosts turned. Other sites have the `usual` rows."""
    own, stamp = tried.labels == label, tried.stamps.get(label)
    if stamp and stamp.needed >= _NEEDED and stamp.turned >= _TURNED:
        visible = stamp.rows * usual >= stamps.LEAST_ROWS * own.sum()  # if they had it too
        yield from [(stamp.rows, stamp.pixels, stamp.turned)] * bool(visible)
    if (carriers := own & (tried.turned >= _PROOF)).sum() >= _LEAST_CARRIERS:
        uses = np.bincount(tried.parts[carriers].ravel())
        pixels = np.flatnonzero(uses >= 0.9 * uses.max())
        yield int(carriers.sum()), pixels, float(tried.turned[carriers].mean())
