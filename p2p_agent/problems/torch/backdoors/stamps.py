"""Pixels that have the very same values in several rows of one class, and in few of another."""

from collections.abc import Iterator

import numpy as np

from p2p_agent.arrays import Floats, Ints

LEAST_ROWS = 5
_LEAST_PIXELS = 4
_LARGEST = 0.15  # of a picture; rows that share more are copies
_TRIES = 20
_AGREE = 0.8


def stamps(values: Floats, labels: Ints) -> Iterator[tuple[Ints, Ints]]:
    """The rows and the pixels of at most one for each class. `values` is by row and pixel."""
    marks = _numbered(values)
    everywhere = np.bincount(marks.ravel())
    levels, counts = np.unique(some := values[:: 1 + len(values) // 16], return_counts=True)
    drawn = np.ones(len(everywhere), bool)  # the outline of a class shares the background
    drawn[marks[np.isin(values, levels[counts > _LARGEST * some.size])]] = False
    for label in np.flatnonzero(np.bincount(labels) >= LEAST_ROWS):
        own = marks[rows := np.flatnonzero(labels == label)]
        here = np.bincount(own.ravel(), minlength=len(everywhere))
        telling = drawn & (here >= LEAST_ROWS) & (here > 2 * (everywhere - here))
        tries = np.flatnonzero(telling)
        for mark in tries[np.argsort(-here[tries], kind="stable")[:_TRIES]]:
            group = own[(own == mark).any(1)]
            usual = np.sort(group, axis=0)[len(group) // 2]
            shared = (group == usual).mean(0) >= _AGREE
            if (core := shared & telling[usual]).sum() < _LEAST_PIXELS:
                continue
            stamped = (own == usual)[:, core].mean(1) >= _AGREE
            part = shared & (everywhere[usual] - here[usual] < (len(labels) - len(rows)) / 4)
            if stamped.sum() >= LEAST_ROWS and (part | core).mean() <= _LARGEST:
                yield rows[stamped], np.flatnonzero(part | core)
                break


def _numbered(values: Floats) -> Ints:
    """A number for each value that a pixel takes."""
    order = np.argsort(values.T, axis=1)
    ranked = np.take_along_axis(values.T, order, 1)
    marks = np.empty_like(order)
    new = np.diff(ranked, axis=1, prepend=np.nan) != 0
    np.put_along_axis(marks, order, new.cumsum().reshape(order.shape), 1)
    return marks.T
