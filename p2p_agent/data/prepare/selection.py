"""Read the training files, and choose the rows to learn from and to measure on."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from p2p_agent.arrays import Bools, Floats, Ints
from p2p_agent.data import formats
from p2p_agent.data.prepare import labels, recipe
from p2p_agent.data.prepare.site_column import rows_by_site, site_names, site_numbers
from p2p_agent.data.rows import Rows, spell
from p2p_agent.data.screening.outliers import stray_cells
from p2p_agent.data.settings import DataSettings, Task
from p2p_agent.errors import InputError
from p2p_agent.quoting import listing

log = logging.getLogger(__name__)

_STRAYS_NAMED = 10  # in one file
_STREAM = 2**31 + 0x401D  # above every agent id, so no agent draws the same numbers


class Part(NamedTuple):
    """One file."""

    read: Rows
    training: Rows
    test: Rows | None  # held out, or else the file's own


def read_training(
    sources: Sequence[Path], settings: DataSettings, task: Task, seed: int, partial: bool
) -> tuple[list[Part], labels.Classes]:
    """With `partial`, other agents hold files that are not among `sources`."""
    pairs = [formats.read(source, settings, task, training=True) for source in sources]
    usable = [_of_sites(complete(rows, settings), settings) for rows, _ in pairs]
    classes: labels.Classes = []
    if task.classes > 0:
        classes = labels.choose_classes(usable, settings, task, partial)
    elif settings.classes:
        raise InputError("a regression has no classes; remove the key classes")
    for rows in usable:
        labels.check_numbers(rows, task)
    parts = []
    for (read, test), rows in zip(pairs, usable, strict=True):
        rows = _without_strays(of_classes(rows, classes, settings), classes, settings)
        if settings.holdout:
            rows, test = _hold_out(rows, settings.holdout, bool(classes), seed)
        parts.append(Part(read, rows, test))
    return parts, classes


def complete(rows: Rows, settings: DataSettings) -> Rows:
    """Refuse infinite values, and refuse or drop the rows with missing ones."""
    wanted = np.ones(len(rows.kept), bool)
    for name, matrix in [
        (None, rows.values),
        *((column.name, column.values[:, None]) for column in (rows.labels, rows.groups) if column),
    ]:
        at_rows, at_columns, values = recipe.odd_cells(matrix)
        missing = np.isnan(values)
        for at in np.flatnonzero(~missing | (settings.missing == "refuse"))[:1]:
            place = rows.place(at_rows[at], name or int(at_columns[at]))
            if not missing[at]:
                raise InputError(
                    f"{place}: {values[at]} is too large; the limit is {recipe.LARGEST}"
                )
            fill = "" if name else ', or "mean" or "zero" to fill the gaps'
            raise InputError(
                f'{place}: a value is missing; set missing = "drop" to leave out such rows{fill}'
            )
        if name or settings.missing == "drop":
            wanted[at_rows] = False
    if not wanted.any():
        cause = "every row has a missing value" if len(wanted) else "there are no rows of data"
        raise InputError(f"{rows.source}: {cause}")
    return rows.keep(wanted)


def of_classes(rows: Rows, classes: labels.Classes, settings: DataSettings) -> Rows:
    if not classes or (wanted := labels.targets(rows, classes) >= 0).all():
        return rows
    others, _ = rows.labels.coded(rows.kept[~wanted])
    if settings.classes is None or not wanted.any():
        raise InputError(
            f"{labels.first_place(rows, others[0])}: the label {others[0]!r} is not one of the"
            f" classes {listing(labels.class_names(classes))}"
            + "; set classes to leave out the rows of other labels"
            * bool(wanted.any())
        )
    level = logging.WARNING if rows.columns else logging.INFO  # in a table it may be a typo
    log.log(
        level, "%s: left out %d rows labelled %s", rows.source, (~wanted).sum(), listing(others)
    )
    return rows.keep(wanted)


def _of_sites(rows: Rows, settings: DataSettings) -> Rows:
    """Leave out the sites that no agent stands for."""
    if not (settings.partition == "column" and settings.pinned and settings.pinned.sites):
        return rows
    numbers = site_numbers(rows, names := settings.pinned.sites)
    if absent := [names[at] for at in np.setdiff1d(np.arange(len(names)), numbers)]:
        raise InputError(f"{rows.source}: no row is of the sites {listing(absent)}")
    if (numbers < 0).any():
        others = listing(site_names(rows.keep(numbers < 0)))
        text = "%s: left out %d rows of the sites %s, as no agent has such a name"
        log.warning(text, rows.source, (numbers < 0).sum(), others)
    return rows.keep(numbers >= 0)


def _without_strays(rows: Rows, classes: labels.Classes, settings: DataSettings) -> Rows:
    """Each site looks at its own rows alone, so that it finds the same in a file of its own."""
    values = rows.values
    if settings.outliers == "keep" or isinstance(values, csr_array) or values.itemsize == 1:
        return rows
    targets, wanted, named = labels.targets(rows, classes), np.ones(len(rows.kept), bool), 0
    for site, at in rows_by_site(rows).items():
        block = values if len(at) == len(values) else values[rows.kept[at]]
        found: list[tuple[int | str, Ints, NDArray[Any]]] = [
            (column, strays, block[strays, column])
            for column, strays in stray_cells(block)
            if column not in rows.categories and not (classes and _mark_class(targets[at], strays))
        ]
        if not classes:
            for _, strays in stray_cells(targets[at, None]):
                found.append((rows.labels.name, strays, targets[at[strays]]))
        for column, strays, cells in found:
            wanted[at[strays]] = False
            for row, cell in [*zip(rows.kept[at[strays]], cells, strict=True)][
                : _STRAYS_NAMED - named
            ]:
                named += 1
                log.warning(
                    "%s: %s is far beyond the column's other values%s, so the row is left out;"
                    ' if it is right, set outliers = "keep"',
                    rows.place(row, column),
                    spell(cell),
                    f" at site {site!r}" * bool(site),
                )
        if not wanted[at].any():  # where every row is odd, none is
            wanted[at] = True
    if (count := (~wanted).sum()) > named:
        log.warning("%s: left out %d rows in all for such values", rows.source, count)
    return rows.keep(wanted)


def _mark_class(targets: Floats, strays: Ints) -> bool:
    """Far values that much of one class has, and no other, are what there is to learn."""
    own = targets[strays]
    return bool(
        len(own) > 2 and (own == own[0]).all() and 4 * len(own) >= (targets == own[0]).sum()
    )


def _hold_out(rows: Rows, share: float, by_class: bool, seed: int) -> tuple[Rows, Rows]:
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
