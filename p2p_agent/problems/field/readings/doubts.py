"""Signs that a file's readings mean something other than they are taken for."""

import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from p2p_agent.data.rows import fold
from p2p_agent.data.screening.outliers import placeholders
from p2p_agent.problems.field.readings.series import Readings

if TYPE_CHECKING:
    from p2p_agent.problems.field.kind import FieldKind

_DIRECTION = re.compile(r"direction|bearing|azimuth|heading|\b(w?dir|winddir|wd|dd)\b")


def doubts(
    readings: Readings, names: Sequence[str], settings: "FieldKind", style: str
) -> Iterator[str]:
    """`names` are those of the readings' rows, and `style` is the calendar's."""
    rows, times, values, labels = readings.take(np.lexsort((readings.times, readings.rows)))
    same, steps = np.diff(rows) == 0, np.diff(values)
    if settings.time_zone and style == "a number":
        yield "problem.time_zone has no effect on times that are plain numbers; write them as dates"
    elif style == "a number" and (times % 1).any() and 2e4 < times.min() <= times.max() < 8e4:
        yield "the times count as plain numbers; if they are a spreadsheet's days, set time_zone"
    if len(at := np.flatnonzero(same & (np.diff(times) == 0) & (steps != 0))):
        cure = (
            "If the clocks went back then, set problem.time_zone; if"
            if not settings.time_zone
            else "If"
        )
        yield (
            f"sensor {names[rows[at[0]]]!r} has the duplicate readings {values[at[0]]:g} and"
            f" {values[at[0] + 1]:g} for {labels[at[0]]} ({len(at)} such in all), and their mean is"
            f" used. {cure} another column has the hour, list both in problem.time"
        )
    if len(at := np.flatnonzero(marks := placeholders(values))):
        yield (
            f"sensor {names[rows[at[0]]]!r} reads {values[at[0]]:g} at {labels[at[0]]} ({len(at):,}"
            f" such in all); if that marks a gap, set problem.missing_values = [{values[at[0]]:g}]"
        )
    if len(sound := values[~marks]) and sound.min() >= 0 and 300 < sound.max() <= 360:
        past_north = (same & (np.abs(steps) > 270) & (np.abs(steps) <= 360)).sum()
        if past_north > 2 or _DIRECTION.search(fold(settings.value)):
            yield (
                "the readings look like directions in degrees, and a field takes 359 to be far from"
                " 1; fit their sine and their cosine as two fields"
            )
