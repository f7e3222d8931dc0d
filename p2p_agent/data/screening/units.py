"""Find the sites whose numbers are on another scale than the other sites', as in another unit.

Every yardstick is a median over the sites, so fewer than half of them cannot set it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from p2p_agent.arrays import Bools, Floats, Ints
from p2p_agent.data.screening.moments import SAMPLE_ROWS, Moments
from p2p_agent.data.screening.outliers import LEAST_GAP_IF_FLAT

MAX_COLUMNS = 20_000  # sites with more are not compared
_LEAST_RATIO = math.log(7)  # centimetres for millimetres, with room for a true difference
_CLEAR_RATIO = math.log(50)  # enough where the values overlap, or the sites are split evenly
_LEAST_REACH = 20
_REMEDY = '; if they are right, set outliers = "keep"'


class Verdict(NamedTuple):
    evidence: str
    fill: dict[int, float] | None  # what stands in for each wrong column; None: use no row


def judge(
    table: Floats, rows: Ints, names: Sequence[str], regression: bool, sparse: bool
) -> dict[int, Verdict]:
    """The verdict on each site at fault. `table` has the sites' `Moments`, one after another.

    A classifier loses little by a gap in a column, and much by a site that may hold a whole
    class. In a regression it is the other way round.
    """
    moments = Moments(*table.transpose(1, 0, 2))
    compared = (moments.nonzero > 0) & ((moments.nonzero > 0).sum(axis=0) > 1)
    ratios, split = np.ones(compared.shape), np.zeros(compared.shape, bool)
    out = np.zeros(len(rows), bool)
    for _ in range(2):  # a site that is wrong throughout has no say about the others
        with np.errstate(all="ignore"):
            rest = Moments(*(m[~out] for m in moments))
            ratios[~out], _, split[~out] = _ratios(rest, rows[~out])
        wrong = ratios != 1
        out = wrong[:, -1] | (2 * wrong.sum(axis=1) > compared.sum(axis=1))
        if out.all() or not out.any():
            break
    # A slip in a column of zeros has nothing at its own site to be compared with.
    slips = wrong & (moments.nonzero <= np.minimum(3, rows // 4)[:, None])
    if sparse:  # one rare feature tells little, and a fill would not be sparse
        wrong &= out[:, None]
    elif regression and 2 * wrong.any(axis=1).sum() <= len(rows):
        out |= (wrong & ~slips).any(axis=1)
    if out.all():
        return {}
    weights = np.where(wrong | out[:, None], 0, moments.present)
    means = (weights * moments.mean).sum(axis=0) / np.maximum(weights.sum(axis=0), 1)
    verdicts = {}
    for site in np.flatnonzero(wrong.any(axis=1)).tolist():
        columns = np.flatnonzero(wrong[site]).tolist()
        text = _evidence(
            [names[at] for at in columns], ratios[site, columns], all(split[site, columns])
        )
        if out[site]:
            verdicts[site] = Verdict(f"{text}, so its rows are left out{_REMEDY}", None)
        else:
            fill = {at: 0.0 if slips[site, at] else float(means[at]) for at in columns}
            stand_in = "0, its usual value," if all(slips[site, columns]) else "the others' mean"
            verdicts[site] = Verdict(f"{text}, so {stand_in} stands in for them{_REMEDY}", fill)
    return verdicts


class Finding(NamedTuple):
    evidence: str
    ratio: float  # by which a whole column is clearly off, or else 1


def compare(table: Floats, rows: Ints, names: Sequence[str]) -> dict[int, Finding]:
    """As `judge`, for those who change no cell."""
    with np.errstate(all="ignore"):
        ratios, whole, split = _ratios(Moments(*table.transpose(1, 0, 2)), rows)
        clear = whole & (np.abs(np.log(ratios)) > _CLEAR_RATIO)
    found = {}
    for site in np.flatnonzero((ratios != 1).any(axis=1)).tolist():
        at = np.flatnonzero(clear[site] if clear[site].any() else ratios[site] != 1)
        text = _evidence([names[i] for i in at.tolist()], ratios[site, at], all(split[site, at]))
        found[site] = Finding(
            text, math.exp(np.abs(np.log(ratios[site, clear[site]])).max(initial=0))
        )
    return found


def _ratios(moments: Moments, rows: Ints) -> tuple[Floats, Bools, Bools]:
    """By how much each site's column is off, or 1.

    Also where that holds for all its cells, and the columns that split the sites evenly.
    """
    known = moments.nonzero > 0
    usual = _middle_site(moments.level, known, rows)
    level, nonzero = _at(moments.level, usual), np.maximum(_at(moments.nonzero, usual), 1)
    shift = np.where(known, moments.level - level, 0)
    between = 1.48 * _median(np.abs(shift), known)  # as a standard deviation
    spread = np.max([_median(moments.spread, moments.nonzero > 1), between, nonzero**-0.5], axis=0)
    flat = 2 * nonzero < np.minimum(rows[usual], SAMPLE_ROWS)
    least = np.where(flat, math.log(LEAST_GAP_IF_FLAT), _LEAST_RATIO)
    off = (
        (np.abs(shift) > np.maximum(least, np.minimum(4 * spread, _CLEAR_RATIO)))
        & (np.abs(shift) > 4 * between)
        & (np.abs(shift) > 8 * spread * np.sqrt(1 / moments.nonzero + 1 / nonzero))
    )
    # Firms and towns come in all sizes. Another unit leaves a gap wider than the others' range.
    low, high = (end(np.where(off, 0, shift), axis=0) for end in (np.min, np.max))
    gap = np.maximum(shift - high, low - shift)
    off &= (gap > high - low) | (np.abs(shift) > math.log(LEAST_GAP_IF_FLAT))
    split = 2 * off.sum(axis=0) >= known.sum(axis=0)
    off &= ~split | (np.abs(shift) > _CLEAR_RATIO)

    # A few huge values hardly move the logarithms, in a site too small to tell them by itself.
    rest = (moments.present > 0) & ~off
    deviation = np.sqrt(moments.squares / np.maximum(moments.present, 1))
    center = _at(moments.mean, _middle_site(np.hypot(moments.mean, deviation), rest))
    reach = np.hypot(moments.mean - center, deviation)
    typical = np.maximum(_median(reach, rest), np.exp(level) / 3)
    bound = np.maximum(_LEAST_REACH * typical * np.exp(3 * spread), np.exp(level + least))
    wide = rest & (reach > bound)
    ratios = np.where(off, np.exp(shift), np.where(wide, reach / typical, 1))
    return ratios, off, np.broadcast_to(split & off.any(axis=0), off.shape)


def _middle_site(values: Floats, among: Bools, rows: Ints | None = None) -> Ints:
    """The site with the median. Of two: the lower, or that of the half with more `rows`."""
    order = np.argsort(np.where(among, values, np.inf), axis=0, kind="stable")
    count = among.sum(axis=0)
    rank = np.maximum(count - 1, 0) // 2
    if rows is not None:
        below = np.cumsum(rows[order], axis=0)
        rank = np.where(2 * _at(below, rank) < _at(below, count - 1), count // 2, rank)
    return np.asarray(_at(order, rank), np.int64)


def _median(values: Floats, among: Bools) -> Floats:
    return np.where(among.any(axis=0), _at(values, _middle_site(values, among)), 0)


def _at(values: Floats | Ints, sites: Ints) -> Floats:
    return np.asarray(values[sites, np.arange(len(sites))], np.float64)


def _evidence(names: Sequence[str], ratios: Floats, split: bool) -> str:
    columns = ", ".join(f"{name!r:.60}" for name in names[:10])
    columns += f" and {len(names) - 10} more" * (len(names) > 10)
    ratio = float(np.sort(ratios)[len(ratios) // 2])
    times = f"{float(f'{max(ratio, 1 / max(ratio, 1e-300)):.2g}'):,g} times"
    return (
        f"its values in column{'s' * (len(names) > 1)} {columns} are about {times}"
        f" {'larger' if ratio > 1 else 'smaller'} than the other sites' (another unit?)"
        + "; no majority says which are right, and the others have no fewer rows"
        * bool(split)
    )
