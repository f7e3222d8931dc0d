"""Settle the classes, and turn labels into targets."""

from collections.abc import Iterable, Sequence

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.data.limits import MAX_CLASSES
from p2p_agent.data.rows import Rows, fold, fold_value, in_order, spell
from p2p_agent.data.settings import REST, DataSettings, Task
from p2p_agent.errors import InputError
from p2p_agent.quoting import listing

Classes = Sequence[str | list[str]]
"""Each is a label, or several merged. An empty list takes the labels that no other class has."""


def choose_classes(
    parts: Sequence[Rows], settings: DataSettings, task: Task, partial: bool
) -> Classes:
    """The labels to learn, in order. With `partial`, other agents hold rows not seen here."""
    found = in_order(word for part in parts for word in part.labels.coded(part.kept)[0])
    where, names = f"{settings.data}, column {parts[0].labels.name!r}", parts[0].class_names
    shown = listing([_name(word, names) for word in found])
    if settings.classes is None:
        if len(found) > MAX_CLASSES:
            raise InputError(
                f"{where}: {len(found):,} distinct labels, more than the limit of"
                f" {MAX_CLASSES:,} classes; for a real-valued label use {task.for_numbers}"
            )
        if not _are_truths(found):
            _refuse_near_twins(parts, found)
        found = joined(found)
        if len(found) < 2 and not partial:
            raise InputError(f"{where}: every row has the same label, {shown}")
        if task.classes == 2 and len(found) > 2:
            raise InputError(
                f"{where}: logistic regression takes two classes, and there are {len(found)}:"
                f" {shown}; choose two with classes = [first, second], set one against the rest"
                f' with classes = {listing([found[0], REST])}, or use kind = "softmax"'
            )
        return found
    numbers = {fold(name): str(number) for number, name in enumerate(names)}

    def label(wanted: int | str) -> str:
        word = str(wanted) if str(wanted) in found else spell(str(wanted))
        return word if word in found else numbers.get(fold(word), word)

    rest = REST not in found
    classes: Classes = [
        [*map(label, one)] if isinstance(one, list) else [] if one == REST and rest else label(one)
        for one in settings.classes
    ]
    listed = [word for one in classes for word in _members(one)]
    if len(set(listed)) < len(listed) or classes.count([]) > 1:
        raise InputError(f"classes = {listing([*map(str, settings.classes)])} names a class twice")
    if task.classes == 2 and len(classes) > 2:
        raise InputError(
            f'logistic regression takes two classes, not {len(classes)}; use kind = "softmax"'
        )
    present = set(map(fold_value, found))
    absent = [word for word in listed if fold_value(word) not in present]
    absent += [REST] * ([] in classes and present <= set(map(fold_value, listed)))
    if absent and not partial:
        raise InputError(f"{where}: no row has the class {absent[0]!r}; the labels are {shown}")
    return classes


def check_numbers(rows: Rows, task: Task) -> None:
    for row in rows.kept[rows.labels.values[rows.kept] < task.least][:1]:
        place, label = rows.place(row, rows.labels.name), spell(rows.labels.values[row])
        raise InputError(f"{place}: {label} is below {task.least:g}, the least label of this model")


def joined(words: Iterable[str]) -> list[str]:
    """In order, with one spelling of each."""
    spelt = {fold_value(word): word for word in reversed(in_order(words))}
    return [spelt[key] for key in sorted(spelt)] if _are_truths(spelt) else in_order(spelt.values())


def _are_truths(words: Iterable[str]) -> bool:
    return set(map(fold_value, words)) <= {"0", "1"}


def class_names(classes: Classes, names: Sequence[str] = ()) -> list[str]:
    """A merged class is `1+2`, and the rest is `not 0`."""
    own = ["+".join(_name(word, names) for word in _members(one)) for one in classes]
    return [name or f"not {'+'.join(filter(None, own))}" for name in own]


def spellings(classes: Classes, parts: Sequence[Rows]) -> list[str]:
    """The classes as the files have them, such as `+1` for `1`."""
    written = {
        word: text
        for labels in (rows.labels for rows in reversed(parts))
        for word, text in zip(labels.words or (), labels.written or (), strict=False)
    }
    loose = {fold_value(word): text for word, text in written.items()}
    return [written.get(name, loose.get(fold_value(name), name)) for name in class_names(classes)]


def _name(label: str, names: Sequence[str]) -> str:
    return names[int(label)] if label.isdecimal() and int(label) < len(names) else label


def _members(one: str | list[str]) -> list[str]:
    return [one] if isinstance(one, str) else one


def targets(rows: Rows, classes: Classes) -> Floats:
    """Each kept row's index in `classes`, or -1. With no classes, its label as a number."""
    if not classes:
        if rows.labels.words:
            raise InputError(f"{rows.source}: a regression needs labels that are numbers")
        return rows.labels.values[rows.kept]
    exact = {word: index for index, one in enumerate(classes) for word in _members(one)}
    loose = {fold_value(word): index for word, index in exact.items()}
    other = classes.index([]) if [] in classes else -1
    words, codes = rows.labels.coded(rows.kept)
    indices = [exact.get(word, loose.get(fold_value(word), other)) for word in words]
    return np.array(indices, float)[codes]


def first_place(rows: Rows, label: str) -> str:
    words, codes = rows.labels.coded(rows.kept)
    return rows.place(rows.kept[np.argmax(codes == words.index(label))], rows.labels.name)


def _refuse_near_twins(parts: Sequence[Rows], found: Sequence[str]) -> None:
    first: dict[str, str] = {}
    for word in found:
        if (twin := first.setdefault(fold(word), word)) != word:
            part = next(part for part in parts if twin in part.labels.coded(part.kept)[0])
            raise InputError(
                f"{first_place(part, twin)}: are {twin!r} and {word!r} the same class? List the"
                " classes in classes = [...]: one spelling joins the two, both keep them apart"
            )
