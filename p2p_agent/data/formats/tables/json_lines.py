"""JSON Lines: on each line an object, whose keys name the columns."""

import json
from pathlib import Path

import numpy as np

from p2p_agent.data import limits
from p2p_agent.data.formats.dialect import Dialect
from p2p_agent.data.formats.tables.cells import Cells
from p2p_agent.data.formats.tables.table import Table
from p2p_agent.data.formats.unpack import pieces
from p2p_agent.errors import InputError


def read(path: Path, text: str, dialect: Dialect) -> Table:
    """Columns come in the order in which their keys first appear. An absent key is a gap.

    Arrow's reader would rewrite text that looks like a time, and refuse a `"?"` among numbers.
    """
    limits.check_shape(path, text.count("\n"), 0)
    columns: dict[str, list[Cells]] = {}
    lines: list[int] = []
    lines_before = 0
    for piece in pieces(path, text):
        rows = {
            number: _row(path, number, line)
            for number, line in enumerate(piece.split("\n"), lines_before + 1)
            if line.strip()
        }
        lines_before += piece.count("\n")
        if len(rows) == 1 and "\n" not in text.strip() and _is_by_column(*rows.values()):
            raise InputError(
                f"{path}: holds one object for the whole table; write one for each row, as"
                ' DataFrame.to_json(orient="records", lines=True) does'
            )
        keys = dict.fromkeys([*columns, *(key for row in rows.values() for key in row)])
        limits.check_shape(path, len(lines) + len(rows), len(keys), limits.MAX_LOOSE_CELLS)
        for key in keys:
            if key not in columns:
                columns[key] = [Cells(numbers=np.full(len(lines), np.nan))]
            columns[key].append(Cells.of_objects([row.get(key) for row in rows.values()]))
        lines += rows
    header = [" ".join(key.split()) for key in columns]
    return Table(path, header, list(map(Cells.joined, columns.values())), np.array(lines), dialect)


def _is_by_column(row: dict[str, object]) -> bool:
    return bool(row) and all(isinstance(value, dict | list) for value in row.values())


def _object(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if len(row := dict(pairs)) < len(pairs):
        raise ValueError("a key is given twice")
    return row


_DECODER = json.JSONDecoder(object_pairs_hook=_object)


def _row(path: Path, number: int, line: str) -> dict[str, object]:
    try:
        if isinstance(row := _DECODER.decode(line), dict):
            if "\\u" in line:
                json.dumps(row, ensure_ascii=False).encode()
            return row
        cause = "this is not one"
    except json.JSONDecodeError as error:
        cause = f"{error.msg.removesuffix(' at').lower()} at character {error.colno}"
    except UnicodeEncodeError:
        cause = "a \\u escape is half of a character"
    except ValueError as error:
        cause = str(error)
    except RecursionError:
        cause = "this one is nested too deeply"
    raise InputError(
        f"{path}, row {number}: JSON Lines has one whole object on each line, as"
        f' DataFrame.to_json(orient="records", lines=True) writes it; {cause}'
    )
