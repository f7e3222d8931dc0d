"""What only a workbook's XML tells: the room that it will take, and formulas with no value.

The reader lays out the whole rectangle to a sheet's farthest cell, and copies a shared text into
each cell that has it. So a small file can ask for more memory than there is.
"""

import io
import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from p2p_agent.data import limits

_PREFIX = re.compile(rb"(</?)\w+:")
_EMPTY = re.compile(rb"<c(?:\s[^<>]*)?/>")  # it only carries a style, and takes no room
_CELL = re.compile(rb"""<c(?=[\s>])(?:[^<>]*?\sr\s*=\s*["']([A-Za-z]+)([0-9]+))?""")
_ROW = re.compile(rb"""<row(?=[\s>/])(?:[^<>]*?\sr\s*=\s*["']([0-9]+))?""")
_SHARED = re.compile(rb"""\st\s*=\s*["']s["'][^<>]*>\s*<v>([0-9]{1,9})""")

_FORMULA = re.compile(rb"""<c r="([A-Z]+)\d+"([^<>]*)><f\b[^<>]*(?:/>|>[^<]*</f>)(?:<v>([^<]*))?""")


def uncomputed(raw: bytes, sheet: str) -> Iterator[tuple[int, int, str]]:
    """A column from 0, its count of such cells, and what they have. Programs save them so."""
    with zipfile.ZipFile(io.BytesIO(raw)) as zipped:
        try:
            book = ElementTree.fromstring(zipped.read("xl/workbook.xml"))
            links = ElementTree.fromstring(zipped.read("xl/_rels/workbook.xml.rels"))
            entry = next(one for one in book.iterfind(".//{*}sheet") if one.get("name") == sheet)
            link = next(one for one in links if one.get("Id") in entry.attrib.values())
            xml = zipped.read("xl/" + link.get("Target", "").lstrip("/").removeprefix("xl/"))
        except (KeyError, StopIteration, ElementTree.ParseError):
            return
    saved: dict[bytes, Counter[bytes]] = {}
    for cell in _FORMULA.finditer(xml) if b"<f" in xml else ():
        saved.setdefault(cell[1], Counter())[
            b"text" if b'"str"' in cell[2] else cell[3] or b""
        ] += 1
    for letters, values in saved.items():
        if values[b""]:
            yield _column_number(letters) - 1, values[b""], "with no saved value"
        elif values[b"0"] == values.total() > 2:
            yield _column_number(letters) - 1, values[b"0"], "that were all saved as 0"


def check_size(path: Path, raw: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(raw)) as zipped:
        size = sum(member.file_size for member in zipped.infolist())
        limits.check_size(path, size, limits.MAX_WORKBOOK_BYTES)
        limits.check_unpacked(path, len(raw), size)
        lengths, uses = np.zeros(1, np.int64), []
        for member in zipped.infolist():
            xml = zipped.read(member)
            if re.search(rb"<\w+:(sheetData|sst)", xml):
                xml = _PREFIX.sub(rb"\1", xml)
            if b"<sheetData" in xml:
                limits.check_shape(path, *_extent(xml), limits.MAX_SHEET_CELLS)
                uses.append(np.fromiter((int(use[1]) for use in _SHARED.finditer(xml)), np.int64))
            elif member.filename.lower().endswith("sharedstrings.xml"):
                starts = [text.start() for text in re.finditer(rb"<si[\s>/]", xml)]
                lengths = np.diff([*starts, len(xml), len(xml)])
    shared = sum(int(lengths.take(one, mode="clip").sum()) for one in uses)
    limits.check_size(path, shared, limits.MAX_WORKBOOK_BYTES)


def _extent(xml: bytes) -> tuple[int, int]:
    """Rows and columns. A cell with no address follows the one before it."""
    letters, height, bare = set(), 0, False
    for cell in _CELL.finditer(_EMPTY.sub(b"", xml)):
        if cell[1]:
            letters.add(cell[1][:8].upper())
            height = max(height, int(cell[2][:18]))
        else:
            bare = True
    width = max(map(_column_number, letters), default=0)
    if bare:
        line = 0
        for row in _ROW.finditer(xml):
            line = int(row[1][:18]) if row[1] else line + 1
            height = max(height, line)
        width += max(len(_CELL.findall(row)) + row.count(b"<c/>") for row in xml.split(b"</row"))
    return height, width


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**at for at, letter in enumerate(letters[::-1]))
