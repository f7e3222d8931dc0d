"""A topology file that fits a data file, for `init --data`."""

import os
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from orchestrator.init.survey import FEW, NAMES, Finding, survey
from orchestrator.topology.graphs import graph_for
from p2p_agent import input_warnings
from p2p_agent.arrays import Floats, Ints
from p2p_agent.data import formats
from p2p_agent.data.formats.tables.numbers import MISSING
from p2p_agent.data.formats.tables.table import Table
from p2p_agent.data.limits import MAX_CLASSES
from p2p_agent.data.rows import Column, Rows, fold_value, in_order
from p2p_agent.data.screening.identifiers import tied_to_sites, words_of
from p2p_agent.data.settings import AGENT, DataSettings
from p2p_agent.errors import InputError
from p2p_agent.quoting import listing, printable

_LABELS = ("label", "target", "class", "outcome", "y")
_SITES = ("site", "site id", "hospital", "clinic", "center", "centre")
_SIMULATED_SITES = 4
_MAX_GUESSED_SITES = 100
_HOLDOUT, _HOLDOUT_ROWS = 0.1, 30
_ROUNDS, _BATCH = 3000, 128
_NARROW = 400  # entries of a model that is sure to end with the finish

_COMMENTS = {
    "kind": "logistic for two classes, softmax for more, least-squares for a number",
    "classes": "one spelling for each class",
    "categorical": "each distinct value becomes a 0/1 feature",
    "missing": "fills a gap; a row that lacks the label is left out",
    "holdout": "this share of the rows is kept from training, to measure on",
    "partition": "how the rows are dealt to the agents",
}


@dataclass
class Draft:
    """`notes` tell the user of each guess."""

    problem: dict[str, Any] = field(default_factory=dict)
    agents: int = 0
    notes: list[str] = field(default_factory=list)

    def text(self) -> str:
        graph = graph_for(self.agents)
        lines = [*(f"# {printable(note)}" for note in self.notes), "", f"rounds = {_ROUNDS}"]
        lines += ["", "[graph]", *(f"{key} = {_toml(value)}" for key, value in graph.items())]
        lines += ["", "[problem]"]
        for key, value in self.problem.items():
            if value not in (None, [], {}):
                comment = f"  # {_COMMENTS[key]}" if key in _COMMENTS else ""
                lines.append(f"{key} = {_toml(value)}{comment}")
        return "\n".join(lines) + "\n"


def draft(
    data: Path, folder: Path, label: str | None, site: str | None, sheet: str | None
) -> Draft:
    """`folder` is where the topology file will be."""
    if AGENT in str(data.resolve()):
        raise InputError(f"{data}: --data takes one file, whose name cannot hold {AGENT}")
    near = os.path.relpath(data.resolve(), folder.resolve())
    path = str(data.resolve()) if near.startswith("../../") else near
    made = Draft({"kind": None, "data": path, "sheet": sheet})
    settings = DataSettings.model_construct(
        data=str(data), label=label, partition_column=site, sheet=sheet
    )
    if label and re.fullmatch(r"-?\d+", label):  # a cell of data might pass for it in a header
        settings = settings.changed(label=None)
    with input_warnings.held_back():  # trying the draft says those that still hold
        found = formats.open_data(data, settings, training=True)
        if isinstance(found, Table):
            _from_table(made, found, label, site)
        else:
            _from_arrays(made, *found, label, site)
    return made


def _from_table(made: Draft, table: Table, label: str | None, site: str | None) -> None:
    if len(table) < 2:
        raise InputError(f"{table.source}: has {len(table)} rows of data, too few to learn from")
    findings = {at: survey(table, at) for at in range(len(table.names))}
    for at in table.unnamed | table.index:
        if not findings[at].reason.startswith("is empty"):
            counts = at in table.index or findings[at].reason == "looks like an id"
            reason = "numbers the rows" if counts else "has no name"
            findings[at] = replace(findings[at], role="left out", reason=reason)
    group = _column(table, site) if site else None
    target = _column(table, label) if label else _guess_label(made, table, findings, group)
    if not site:
        group = _guess_site(made, table, target)
    outcome = findings.pop(target)
    findings.pop(-1 if group is None else group, None)
    sites = None if group is None else table.words(group)
    for at, finding in findings.items():
        coded = finding.role == "category" and not table.columns[at].flaw
        if coded and sites and tied_to_sites(table.words(at, MISSING), sites):
            findings[at] = Finding("left out", f"{NAMES}, each at one site only")
    _choose_features(made, table, findings)

    def key(at: int) -> str | int:
        return table.names[at] if table.headed and at not in table.unnamed else at + 1

    def having(role: str) -> list[int]:
        return [at for at, finding in findings.items() if finding.role == role]

    markers = {table.names[at]: f.markers for at, f in {**findings, target: outcome}.items()}
    markers = {name: words for name, words in markers.items() if words}
    for name, words in markers.items():
        cells = [cell.strip() for cell in table.text(table.names.index(name))]
        made.notes.append(
            f"In {name!r}, {listing(words)} counts as a gap, in {sum(map(cells.count, words)):,}"
            " cells. If it stands for a value, write that in its place."
        )
    table = replace(table, dialect=replace(table.dialect, missing_values=markers))
    numeric_label = outcome.values is not None or outcome.role == "number"
    table, values = _numbers(made, table, having("number") + [target] * numeric_label)
    made.problem |= {
        "label": key(target),
        "ignore": [key(at) for at in having("left out") if at not in table.index],
        "categorical": [key(at) for at in having("category")],
        "missing_values": markers,
    }
    if numeric_label and not _are_classes(values[:, -1], table.names[target]):
        labels = Column(table.names[target], values[:, -1])
    else:
        labels = table.words(target, MISSING)
    width = len(having("number")) + sum(
        len(table.columns[at].coded()[0]) for at in having("category")
    )
    width *= 1 if len(labels.words or ()) <= 2 else len(labels.words or ())
    _complete(made, table.source, labels, sites, "standard", holdout=True, narrow=width < _NARROW)
    made.notes.append(
        "This is for prediction. For estimates with standard errors, use `p2p-orchestrator fit`."
    )
    made.problem["partition_column"] = None if group is None else key(group)


def _from_arrays(
    made: Draft, rows: Rows, test: Rows | None, label: str | None, site: str | None
) -> None:
    if site and rows.groups is None:
        raise InputError(f"--site: {rows.source} has no column or array {site!r}")
    labels = rows.labels
    if not labels.words and _are_classes(labels.values, labels.name):
        words, codes = labels.coded(rows.kept)
        labels = Column(labels.name, codes.astype(float), words)
    scaling = "none" if rows.sparse else "pixels" if rows.values.dtype == np.uint8 else "standard"
    made.problem["label"] = label
    _complete(made, rows.source, labels, rows.groups, scaling, holdout=test is None)
    made.problem["partition_column"] = site
    if rows.sparse or rows.values.dtype.kind != "f":
        del made.problem["missing"]


def _complete(
    made: Draft,
    source: Path,
    labels: Column,
    sites: Column | None,
    scaling: str,
    *,
    holdout: bool,
    narrow: bool = False,
) -> None:
    usable = ~np.isnan(labels.values if sites is None else labels.values + sites.values)
    kept, count = np.flatnonzero(usable), int(usable.sum())
    if len(np.unique(labels.values[kept])) < 2:
        raise InputError(f"{source}, column {labels.name!r}: has nothing to predict; set --label")
    # scikit-learn's default; with no finish, short of making the loss too flat for the rounds
    penalty = max(1 / count, 0 if narrow else 1e-4)
    if labels.words:
        made.problem |= _classes(made, source, labels, kept)
    else:
        made.problem["kind"] = "least-squares"
        made.notes.append(f"{labels.name!r} is taken as a quantity, to be fitted by least squares.")
        # The penalty also pulls the intercept, which is the label's mean, toward 0.
        values = labels.values[kept]
        usual = 1.48 * np.median(np.abs(values - np.median(values)))  # whatever a faulty site holds
        mean, spread = abs(values.mean()), min(usual or np.inf, values.std())
        penalty = min(penalty, 1e-3 * spread / max(mean, spread))
    if sites is None:
        made.agents = min(_SIMULATED_SITES, max(1, count // 2))
        made.notes.append(f"With no --site, the rows are dealt at random to {made.agents} agents.")
    else:
        made.agents = len({*map(fold_value, sites.coded(kept)[0])})
        made.notes.append(f"Each of the {made.agents:,} values of {sites.name!r} is a site.")
    if holdout and count < _HOLDOUT_ROWS:
        made.notes.append(f"{count} rows are too few to hold some out, so scores will flatter.")
    made.problem |= {
        "missing": "mean",
        "scaling": scaling,
        "intercept": True,
        "regularization": float(f"{penalty:.2g}"),
        "batch": _BATCH,
        "holdout": _HOLDOUT if holdout and count >= _HOLDOUT_ROWS else None,
        "partition": "iid" if sites is None else "column",
    }


def _classes(made: Draft, source: Path, labels: Column, kept: Ints) -> dict[str, Any]:
    words = labels.coded(kept)[0]
    classes = in_order({fold_value(word): word for word in reversed(words)}.values())
    if len(classes) > min(MAX_CLASSES, max(FEW, len(kept) / 2)):
        raise InputError(
            f"{source}, column {labels.name!r}: its {len(classes):,} distinct values are neither"
            f" classes nor all numbers: {listing(classes, 5)}; correct them, or set --label"
        )
    made.notes.append(f"{labels.name!r} has the classes {listing(classes)}.")
    kind = "logistic" if len(classes) == 2 else "softmax"
    return {"kind": kind, "classes": classes if len(classes) < len(words) else None}


def _are_classes(values: Floats, name: str) -> bool:
    """Whole numbers are classes if they are few, or if they count up and are all common."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(distinct) <= 2:
        return True
    if (distinct != distinct.round()).any() or len(distinct) > min(MAX_CLASSES, counts.sum() / 3):
        return False
    count_up = distinct[0] in (0, 1) and (np.diff(distinct) == 1).all()
    named = words_of(name) in ("label", "class", "category") and count_up
    return bool(len(distinct) <= 10 or named or (count_up and 2 * counts.min() > counts.max()))


def _column(table: Table, given: str) -> int:
    by_position = re.fullmatch(r"-?\d+", given) and table.find(given) is None
    return table.require(int(given) if by_position else given)


def _guess_label(made: Draft, table: Table, findings: dict[int, Finding], site: int | None) -> int:
    """A usual name, or else the last column, or the first if the last is a date or the like."""
    usable = [
        at
        for at, finding in findings.items()
        if finding.role != "left out" and at != site
        if words_of(table.names[at]) not in (*_SITES, "year")
    ]
    if not usable:
        raise InputError(f"{table.where}: set --label to one of {listing(table.names)}")
    named = [at for at in map(table.find, _LABELS) if at is not None and at in usable]
    first = usable[0] == 0 and usable[-1] < len(findings) - 1 and findings[0].role == "category"
    at = named[0] if named else 0 if first else usable[-1]
    made.notes.append(f"The label is a guess: {table.names[at]!r}. If it is another, set --label.")
    return at


def _guess_site(made: Draft, table: Table, label: int) -> int | None:
    for at in map(table.find, _SITES):
        if at is not None and at != label:
            sites = table.words(at)
            few = 2 <= len(sites.words or ()) <= min(_MAX_GUESSED_SITES, len(table) / 2)
            if few and not np.isnan(sites.values).any():
                return at
    return None


def _choose_features(made: Draft, table: Table, findings: dict[int, Finding]) -> None:
    """Say what is left out, and what else is guessed."""
    used = [at for at in findings if findings[at].role != "left out"]
    if not used:  # in a table of x and y, x may well count up
        for at, finding in findings.items():
            if finding.reason == "looks like an id" and at not in table.unnamed:
                findings[at], used = Finding("number"), [at]
    reasons: dict[str, list[str | int]] = {}
    for at, finding in findings.items():
        if finding.role == "left out":
            reasons.setdefault(finding.reason, []).append(table.names[at])
    notes = [
        f"Left out, as it {why}: {listing(names, 50)[1:-1]}." for why, names in reasons.items()
    ]
    if not used:
        raise InputError(f"{table.source}: no column is left to learn from. {' '.join(notes)}")
    made.notes += notes + ["To use such a column, take it off `ignore`."] * bool(notes)
    made.notes += [f"In {table.names[at]!r}, {f.note}." for at, f in findings.items() if f.note]


def _numbers(made: Draft, table: Table, columns: list[int]) -> tuple[Table, Floats]:
    """If no cell settles the decimal mark, take the one that goes with the delimiter."""
    try:
        return table, table.numbers(columns)
    except InputError as error:
        if "decimal" not in str(error):
            raise
    mark = made.problem["decimal"] = "," if table.dialect.delimiter == ";" else "."
    made.notes.append(f"The decimal mark is a guess: {mark!r}.")
    table = replace(table, dialect=replace(table.dialect, decimal=mark))
    return table, table.numbers(columns)


def _toml(value: object) -> str:
    """On one line, where tomli-w would spread it."""
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_toml(key)} = {_toml(item)}' for key, item in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").rstrip("\n")
