"""Excel's xlsx workbooks. A formula counts as the value that Excel last saved for it."""

import io
import logging
import zipfile
import zlib
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from python_calamine import (
    CalamineError,
    CalamineSheet,
    CalamineWorkbook,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from p2p_agent.data.formats.dialect import Dialect
from p2p_agent.data.formats.tables import header
from p2p_agent.data.formats.tables.cells import Cells
from p2p_agent.data.formats.tables.header import Expected, Record
from p2p_agent.data.formats.tables.table import Table
from p2p_agent.data.formats.tables.workbook_xml import check_size, uncomputed
from p2p_agent.data.rows import fold, spell
from p2p_agent.errors import InputError
from p2p_agent.quoting import listing

log = logging.getLogger(__name__)

_DAMAGE = CalamineError, zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError


def read(path: Path, raw: bytes, expect: Expected, dialect: Dialect) -> Table:
    try:
        check_size(path, raw)
        sheet = _choose(path, CalamineWorkbook.from_filelike(io.BytesIO(raw)), expect, dialect)
    except _DAMAGE as error:
        raise InputError(f"{path}: the workbook is damaged: {error}") from None
    top = header.find_top(path, _sample(sheet), expect)
    rows = list(islice(sheet.iter_rows(), top.lines_above, None))
    if dialect.cell_rules > 1:
        _fill_merged(path, sheet, rows, top.lines_above)
    cells = zip(*rows, strict=True) if rows else [()] * sheet.width
    columns = [Cells.of_objects([None if cell == "" else cell for cell in one]) for one in cells]
    lines = top.lines_above + 1 + np.arange(len(rows))
    table = Table(path, top.header, columns, lines, dialect, top.line)
    for column, count, how in uncomputed(raw, sheet.name):
        if 0 <= (at := column - _left(sheet)) < len(columns):
            cause = f"holds formulas {how}; open the workbook in a spreadsheet, and save it once"
            if dialect.cell_rules > 1 and columns[at].blank().all():
                columns[at] = replace(columns[at], flaw=cause)
            else:
                log.warning("%s, column %r, in %d cells: %s", path, table.names[at], count, cause)
    return header.without_noise(table, top)


def _left(sheet: CalamineSheet) -> int:
    """The empty columns at the left, which its rows are without."""
    return sheet.start[1] if sheet.start else 0


def _fill_merged(path: Path, sheet: CalamineSheet, rows: list[list[Any]], above: int) -> None:
    """A workbook holds a merged range's value in its first cell alone. It stands for each row."""
    filled = []
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        first, at = top - above, left - _left(sheet)
        if 0 <= first < len(rows) and 0 <= at < sheet.width and rows[first][at] != "":
            for row in rows[first + 1 : bottom - above + 1]:
                row[at] = rows[first][at]
                filled.append(top + 1)
    if filled:
        text = "%s: %d cells are merged with the one above, as from row %d, and take its value"
        log.warning(text, path, len(filled), min(filled))


def _choose(
    path: Path, book: CalamineWorkbook, expect: Expected, dialect: Dialect
) -> CalamineSheet:
    """The sheet that the user names, or the only one with a table, or with the expected header."""
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    if dialect.sheet is not None:
        if named := [sheet.name for sheet in sheets if fold(sheet.name) == fold(dialect.sheet)]:
            names = named
        elif len(names) == 1:  # the key may be meant for another of the run's files
            log.warning("%s has no sheet %r, so %r is read", path, dialect.sheet, names[0])
        else:
            raise InputError(f"{path}: no sheet {dialect.sheet!r}; it has {listing(names)}")
    found: dict[bool, list[str]] = {True: [], False: []}
    chosen = None
    for sheet in map(book.get_sheet_by_name, names):
        if sample := _sample(sheet):
            fits = header.named_header(sample, expect, min(sheet.width, 2)) is not None
            found[fits].append(sheet.name)
            chosen = sheet if fits or not found[True] else chosen
    if chosen is None:
        raise InputError(f"{path}: the {'sheet' if dialect.sheet else 'workbook'} is empty")
    if len(rivals := found[True] or found[False]) > 1:
        raise InputError(
            f"{path}: which sheet is to be read? Set sheet to one of {listing(rivals)}"
        )
    return chosen


def _sample(sheet: CalamineSheet) -> list[Record]:
    return header.sample_of(
        Record(at, at + 1, [spell(cell) if type(cell) is float else str(cell) for cell in row])
        for at, row in enumerate(sheet.iter_rows() if sheet.height else ())
    )
