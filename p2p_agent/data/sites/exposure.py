"""Where what a site tells the others shows single rows. It is for that site's owner alone."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.quoting import listing

if TYPE_CHECKING:
    from p2p_agent.data.sites.profile import Profile

LEAST_ROWS = 5
Counts = Mapping[str, Mapping[str, int]]
"""By column, the rows of each category."""

_warnings: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


@contextmanager
def watching() -> Iterator[list[str]]:
    """Gather warnings of what is noted meanwhile. Outside it, a profile is not about to be sent."""
    token = _warnings.set(found := list[str]())
    try:
        yield found
    finally:
        _warnings.reset(token)


def note(
    source: object,
    rows: int,
    categories: Counts,
    moments: Mapping[str, Sequence[float]],
    extremes: Sequence[str] = (),
) -> None:
    """`extremes` are the columns whose least and greatest values are told."""
    if (found := _warnings.get()) is None:
        return
    from p2p_agent.data.screening.moments import Moments  # a node with no data loads no scipy

    names, few = _naming(categories), f"fewer than {LEAST_ROWS} rows"
    rare = [name for name, own in categories.items() if _any_few(*own.values())]
    measured = {name: Moments(*np.array(own)) for name, own in moments.items()}
    thin = [name for name, own in measured.items() if _any_few(own.present, own.nonzero)]
    shown = {
        "every value of {}, which looks like names or ids": names,
        f"categories of {{}} that have {few}": [name for name in rare if name not in names],
        f"the mean of {{}}, which {few} give a value other than 0": thin,
        "the least and the greatest value of {}": extremes,
    }
    parts = [f"all that it says rests on {few}"] * _any_few(rows)
    parts += [text.format(listing(columns)) for text, columns in shown.items() if columns]
    if parts:
        found.append(
            f"{source}: the profile that the other sites get shows single rows: {'; '.join(parts)}."
            " Add [privacy] to send masked sums instead, or leave such columns out, by `ignore` or"
            " from the formula. --show-profile prints it and sends nothing"
        )


def note_profile(source: object, profile: "Profile") -> None:
    names = profile.columns or [str(at + (not profile.sparse)) for at in range(profile.width)]
    moments = zip([*names, profile.label], zip(*profile.moments or (), strict=True), strict=False)
    note(source, profile.rows, profile.categories, dict(moments))


def _naming(categories: Counts) -> list[str]:
    """The columns whose categories look like names or ids."""
    from p2p_agent.data.rows import Column
    from p2p_agent.data.screening.identifiers import identifying

    columns = (
        Column(name, np.repeat(np.arange(len(own), dtype=float), [*own.values()]), [*own])
        for name, own in categories.items()
    )
    return [c.name for c in columns if identifying(c, np.arange(len(c.values)))]


def _any_few(*counts: float | Floats) -> bool:
    return any(0 < count < LEAST_ROWS for count in counts)
