"""The work that a cache hit saves: read the files, choose the rows, and preprocess them."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from p2p_agent.arrays import Ints, fingerprint
from p2p_agent.data import formats, sparse
from p2p_agent.data.cache import Arrays, Prepared
from p2p_agent.data.formats.libsvm import check_base
from p2p_agent.data.prepare import columns, labels, recipe, sparse_recipe
from p2p_agent.data.prepare.selection import Part, complete, of_classes, read_training
from p2p_agent.data.prepare.site_column import rows_by_site, site_names, site_numbers
from p2p_agent.data.rows import Rows, fold, fold_value
from p2p_agent.data.settings import DataSettings, Flaw, Pinned, Task
from p2p_agent.data.sites import differences, pooling
from p2p_agent.data.sites.profile import Profile, describe, outline
from p2p_agent.errors import InputError

log = logging.getLogger(__name__)


def prepare(
    sources: Sequence[Path],
    test: Path | None,
    settings: DataSettings,
    task: Task,
    seed: int,
    partial: bool,
    flaws: Sequence[Flaw] | None,
) -> Prepared:
    """With `partial`, other agents hold files that are not among `sources`.

    Sites are numbered by their files, or by their values of the partition column. `flaws` go by
    these numbers, and are None if the sites have yet to be compared.
    """
    parts, classes = read_training(sources, settings, task, seed, partial)
    if partial:
        _require_pinned([part.training for part in parts], settings, task)
    sites = _Sites(parts, settings)
    if flaws is None and not partial and settings.outliers != "keep":
        settings, flaws = sites.compare(parts, task)
    flaws = flaws or []
    for flaw in flaws:
        log.warning("%s: %s", sites.place(flaw.agent), flaw.evidence)
    gaps = sites.survey(parts)
    training = [sites.mend(at, part.training, flaws) for at, part in enumerate(parts)]
    tests = [part.test and sites.mend(at, part.test, flaws) for at, part in enumerate(parts)]
    if test:
        rows, own_test = formats.read(test, settings, task, training=False)
        tests = [own_test or rows]

    shapes = [outline(rows) for rows in training]
    fitted = recipe.fit(training, pooling.layout(shapes, settings.pinned or Pinned()), settings)
    if not columns.width(fitted):
        raise InputError(f"{sources[0]}: there are no features beside the label")
    for rows in training:
        recipe.check_covered(rows, fitted, training=True)
    stays_sparse = sparse_recipe.suits(training, columns.width(fitted), settings)
    apply = sparse_recipe.apply if stays_sparse else recipe.apply
    arrays: Arrays = sparse.to_arrays("features", apply(training, fitted, settings)) | {
        "targets": np.concatenate([labels.targets(rows, classes) for rows in training]),
        "sites": sites.of_all(training),
    }
    measured = [rows for rows in tests if rows and (len(rows.kept) or not settings.holdout)]
    if not settings.holdout:
        measured = [of_classes(complete(rows, settings), classes, settings) for rows in measured]
    elif measured:
        arrays["test_sites"] = sites.of_all(tests)
    elif not partial:
        raise InputError(f"{sources[0]}: too few rows for holdout = {settings.holdout:g}")
    if measured:
        for rows in measured:
            labels.check_numbers(rows, task)
            recipe.check_covered(rows, fitted, training=False)
        arrays |= sparse.to_arrays("test_features", apply(measured, fitted, settings))
        arrays["test_targets"] = np.concatenate([labels.targets(r, classes) for r in measured])
    check_base([*training, *measured], (settings.pinned or Pinned()).zero_based)
    notes = {
        "classes": labels.class_names(classes, training[0].class_names),
        "spellings": labels.spellings(classes, training),
        "text_labels": training[0].labels.stored_text,
        "label": training[0].labels.name,
        "fitted": fitted.model_dump(exclude_none=True),
        "recipe": recipe.digest(fitted, classes, settings),
        "terms": recipe.terms(fitted, labels.class_names(classes)),
        "fingerprint": fingerprint(arrays[name] for name in sorted(arrays) if "test" not in name),
        "sites": sites.tallies(parts, arrays, flaws, gaps),
    }
    return Prepared(arrays, notes)


def profiles(
    parts: Sequence[Part], settings: DataSettings, task: Task, agents: Sequence[int]
) -> dict[int, Profile]:
    """Of files that must all fit together."""
    check_base([part.training for part in parts], (settings.pinned or Pinned()).zero_based)
    found = {a: describe(p.training, settings, task) for a, p in zip(agents, parts, strict=True)}
    for agent, why in pooling.misfits(found, settings, task).items():
        raise InputError(f"{parts[agents.index(agent)].read.source}: {why}")
    return found


class _Sites:
    """The files, or the values of the partition column in the one file."""

    def __init__(self, parts: Sequence[Part], settings: DataSettings) -> None:
        self._settings, self._sources = settings, [part.read.source for part in parts]
        self._by_column = settings.partition == "column"
        self._names = [""] * len(parts)
        if self._by_column:
            pinned = settings.pinned and settings.pinned.sites
            self._names = pinned or site_names(parts[0].training)

    def of(self, file: int, rows: Rows) -> Ints:
        return site_numbers(rows, self._names) if self._by_column else np.full(len(rows.kept), file)

    def of_all(self, files: Sequence[Rows | None]) -> Ints:
        return np.concatenate([self.of(file, rows) for file, rows in enumerate(files) if rows])

    def place(self, site: int) -> str:
        if self._by_column:
            return f"{self._sources[0]}, site {self._names[site]!r}"
        return str(self._sources[site])

    def survey(self, parts: Sequence[Part]) -> list[dict[str, int]]:
        """Warn of columns that differ between sites. Return each site's gaps by column."""
        gaps: list[dict[str, int]] = [{} for _ in self._names]
        words: list[dict[str, list[str]]] = [{} for _ in self._names]
        read = np.zeros(len(gaps), int)
        for file, rows in enumerate(part.read for part in parts):
            sites = self.of(file, rows)
            read += np.bincount(sites[sites >= 0], minlength=len(read))
            for at, name in enumerate(rows.columns or ()):
                cells = np.asarray(rows.values[:, at])[rows.kept]
                empty = np.isnan(cells)
                for site, count in zip(
                    *np.unique(sites[empty & (sites >= 0)], return_counts=True), strict=True
                ):
                    gaps[site][name] = int(count)
                if known := rows.categories.get(at):
                    pairs = (sites * len(known) + cells)[~empty & (sites >= 0)].astype(int)
                    for site, word in zip(*np.divmod(np.unique(pairs), len(known)), strict=True):
                        words[site].setdefault(fold(name), []).append(fold_value(known[word]))
        places = [*map(self.place, range(len(read)))]
        for text in [
            *differences.empty(dict(zip(places, zip(read, gaps, strict=True), strict=True))),
            *differences.unshared(dict(zip(places, words, strict=True))),
        ]:
            log.warning("%s", text)
        return gaps

    def compare(self, parts: Sequence[Part], task: Task) -> tuple[DataSettings, list[Flaw]]:
        """The flaws; and for files, the settings that their owners would agree on."""
        settings, rows, numbers = self._settings, parts[0].training, range(len(self._names))
        if len(numbers) < 2:
            return settings, []
        if not self._by_column:
            found = profiles(parts, settings, task, numbers)
            pinned = pooling.pool(found, numbers, settings, task).pinned
            return settings.changed(pinned=pinned), pinned.flaws or []
        members = {fold(name): at for name, at in rows_by_site(rows).items()}
        each = (replace(rows, kept=rows.kept[members[fold(name)]]) for name in self._names)
        found = {site: describe(own, settings, task) for site, own in enumerate(each)}
        return settings, pooling.flaws(found, settings, task)

    def mend(self, file: int, rows: Rows, flaws: Sequence[Flaw]) -> Rows:
        if not flaws:
            return rows
        sites = self.of(file, rows)
        if fills := [flaw for flaw in flaws if flaw.fill and flaw.agent in sites]:
            values = np.array(rows.values, np.float64)
            names = rows.columns or [str(at + 1) for at in range(values.shape[1])]
            for flaw in fills:
                fill = {fold(name): value for name, value in (flaw.fill or {}).items()}
                for column, name in enumerate(map(fold, names)):
                    if name in fill:
                        own = rows.kept[sites == flaw.agent]
                        _name_peak(rows, own, column)
                        values[own, column] = fill[name]
            rows = replace(rows, values=values)
        return rows.keep(~np.isin(sites, [flaw.agent for flaw in flaws if flaw.fill is None]))

    def tallies(
        self,
        parts: Sequence[Part],
        arrays: Arrays,
        flaws: Sequence[Flaw],
        gaps: list[dict[str, int]],
    ) -> list[list[Any]]:
        """The fields of each site's `Tally`, and last of the rows that are no site's."""
        size = len(self._names) + 1
        numbers = self.of_all([part.read for part in parts]), arrays["sites"]
        counts = [
            np.bincount(sites % size, minlength=size).tolist()
            for sites in (*numbers, arrays.get("test_sites", numbers[0][:0]))
        ]
        evidence = {flaw.agent: flaw.evidence for flaw in flaws}
        texts = [evidence.get(site, "") for site in range(size)]
        fields = [*self._names, ""], *counts, texts, [*gaps, {}]
        return [[*tally] for tally in zip(*fields, strict=True)]


def _name_peak(rows: Rows, own: Ints, column: int) -> None:
    """Point to the cell that is to blame for a site's column, if one is."""
    sizes = np.nan_to_num(np.abs(np.asarray(rows.values[own, column], np.float64)))
    if sizes.max() > 0.99 * sizes.sum():
        place = rows.place(own[sizes.argmax()], column)
        log.warning("%s: this value is far beyond those of the other sites", place)


def _require_pinned(parts: Sequence[Rows], settings: DataSettings, task: Task) -> None:
    lacking = recipe.unpinned(settings, task, parts[0].sparse)
    orders = {tuple(map(fold, part.columns or ())) for part in parts}
    if len(orders) > 1 and not (settings.pinned and settings.pinned.columns):
        lacking.append("pinned.columns")
    if lacking:
        raise InputError(
            f'{parts[0].source}: with partition = "files" an agent sees only its own rows, so all'
            f" agents must be given the same {' and '.join(lacking)} in [problem]; write them by"
            " hand, or start the nodes afresh to let them agree"
        )
