"""LIBSVM text: on each line a label, then `index:value` for the features that are not zero."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from p2p_agent.data.formats.unpack import pieces
from p2p_agent.data.limits import check_shape
from p2p_agent.data.rows import NUMBER, Column, Rows, fold
from p2p_agent.data.settings import DataSettings
from p2p_agent.errors import InputError

log = logging.getLogger(__name__)

_CHANCE = 0.01  # that a file's rows all lack an index that the others' rows have so often
_VALUE = rf"(?:{NUMBER}|[nN]a[nN])"
_PAIR = rf"[0-9]{{1,15}}:{_VALUE}"
_LABEL = re.compile(rf"{_VALUE}(?!\S)")
_NO_PAIR = re.compile(rf"\s(?!\s|{_PAIR}(?!\S))")
_LABEL_AND_PAIR = re.compile(rf"^[^\S\n]*{NUMBER}(,[0-9]+)*[^\S\n]+(qid|[0-9]+):", re.M)
_DECLARED_BASE = re.compile(r"^#.*indices are (zero|one)-based", re.M)  # scikit-learn's comment


def is_libsvm(text: str, settings: DataSettings) -> bool:
    head = text[: 2**16]
    # A row of a TSV file can start like one of LIBSVM, with a number and a time of day.
    first = re.search(r"^[^\S\n]*[^#\s].*", head, re.M)
    headed = first and isinstance(settings.label, str) and fold(settings.label) in fold(first[0])
    return not headed and not settings.delimiter and bool(_LABEL_AND_PAIR.search(head))


def read(path: Path, text: str) -> Rows:
    check_shape(path, text.count("\n"), 0)
    labels, indices, values, counts, lines = [], [], [], [], []
    lines_before = row_count = width = 0
    for piece in pieces(path, text):
        rows = {}
        for number, line in enumerate(piece.split("\n"), lines_before + 1):
            if row := line.partition("#")[0].strip():
                if not _LABEL.match(row) or _NO_PAIR.search(row):
                    raise _malformed(path, number, row)
                rows[number] = row
        lines_before += piece.count("\n")
        numbers = np.array(" ".join(rows.values()).replace(":", " ").split(), float)
        pairs = np.array([row.count(":") for row in rows.values()], np.int64)
        starts = np.cumsum(2 * pairs + 1) - (2 * pairs + 1)
        index, value = np.delete(numbers, starts).reshape(-1, 2).T
        row_count, width = row_count + len(rows), max(width, int(index.max(initial=0)))
        check_shape(path, row_count, 0)  # the file's size bounds the values that are not zero
        check_shape(path, 0, width)
        labels.append(numbers[starts])
        indices.append(index.astype(np.int32))
        values.append(value.copy())
        counts.append(pairs)
        lines.append(np.array(list(rows), np.int64))
    ends = np.cumsum(np.concatenate([[0], *counts]), dtype=np.int32)
    matrix = csr_array(
        (np.concatenate(values), np.concatenate(indices), ends), shape=(row_count, width + 1)
    )
    label = Column("label", np.concatenate(labels))
    declared = _DECLARED_BASE.search(text, 0, 2**12)
    zero_based = 0 in matrix.indices or (declared and declared[1] == "zero")
    result = Rows(
        path,
        matrix,
        label,
        np.arange(row_count),
        lines=np.concatenate(lines),
        zero_based=zero_based,
    )
    matrix.sort_indices()
    if not matrix.has_canonical_format:
        row_of = np.repeat(np.arange(row_count), np.diff(ends))
        at = np.argmax((np.diff(matrix.indices) == 0) & (np.diff(row_of) == 0))
        raise InputError(f"{result.place(row_of[at], int(matrix.indices[at]))}: given twice")
    return result


def check_base(files: Sequence[Rows], pinned: bool | None) -> None:
    """All files must count from 0, or all from 1. One that lacks index 0 may do either."""
    matrices = [(rows, rows.values) for rows in files if isinstance(rows.values, csr_array)]
    zero = [(rows, matrix) for rows, matrix in matrices if rows.zero_based]
    if not zero and not pinned:
        return
    other = f"those of {zero[0][0].source}" if zero else "those of the other data"
    uses = sum(np.count_nonzero(matrix.indices == 0) for _, matrix in zero)
    share = uses / max(1, sum(matrix.shape[0] for _, matrix in zero))
    for rows, matrix in matrices:
        if rows.zero_based is False:
            raise InputError(
                f"{rows.source}: its indices start at 1, and {other} at 0; write all files alike"
            )
        if rows.zero_based is None and (1 - share) ** matrix.shape[0] < _CHANCE:
            doubt = f"{rows.source}: its indices seem to start at 1, and {other} at 0"
            if not pinned and all(matrix.shape[1] > theirs.shape[1] for _, theirs in zero):
                raise InputError(
                    f"{doubt}; write all files alike, or if all count from 0, set"
                    " pinned.zero_based = true"
                )
            log.warning("%s; all are taken to count from 0", doubt)


def _malformed(path: Path, number: int, row: str) -> InputError:
    label, *pairs = row.split()
    if not re.fullmatch(_VALUE, label):
        return InputError(f"{path}, row {number}: a LIBSVM label is one number, not {label[:40]!r}")
    pair = next(pair for pair in pairs if not re.fullmatch(_PAIR, pair))
    return InputError(f"{path}, row {number}: expected index:value as in 3:0.5, not {pair[:40]!r}")
