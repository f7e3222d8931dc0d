"""How much room a workbook will take, told from its XML before it is read.

The reader lays out the whole rectangle to a sheet's farthest cell, and copies a shared text into
each cell that has it. So a small file can ask for more memory than there is.
"""

import io
import re
import zipfile
from pathlib import Path

import numpy as np

from p2p_agent.data import limits

_PREFIX = re.compile(rb"(</?)\w+:")
_EMPTY = re.compile(rb"<c(?:\s[^<>]*)?/>")  # it only carries a style, and takes no room
_CELL = re.compile(rb"""<c(?=[\s>])(?:[^<>]*?\sr\s*=\s*["']([A-Za-z]+)([0-9]+))?""")
_ROW = re.compile(rb"""<row(?=[\s>/])(?:[^<>]*?\sr\s*=\s*["']([0-9]+))?""")
_SHARED = re.compile(rb"""\st\s*=\s*["']s["'][^<>]*>\s*<v>([0-9]{1,9})""")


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
