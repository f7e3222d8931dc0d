"""A CSV file of readings that another program keeps adding lines to."""

import csv
import math
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.data.formats import Dialect
from p2p_agent.data.places import bare_names
from p2p_agent.data.rows import fold, spell
from p2p_agent.errors import InputError
from p2p_agent.quoting import listing

if TYPE_CHECKING:
    from p2p_agent.problems.field.kind import FieldKind

_PIECE_BYTES = 2**20  # also the limit of a line
_MARK_BYTES = 64
_GAPS = {"", "na", "n/a", "null", "none", "-", "?"}


class Chunk(NamedTuple):
    sensors: list[str] | None  # None if the file is one sensor's own, and does not name it
    times: list[str]
    values: Floats
    place: Callable[[int], str]


class GrowingFile:
    """A line counts once it has ended. A file that is cut short or replaced is read anew."""

    def __init__(
        self,
        path: Path,
        settings: "FieldKind",
        shared: bool,
        wide: Callable[[list[str]], list[tuple[int, str]]],
        skip: Callable[[str], None],
    ) -> None:
        self.path, self._settings, self._shared, self._skip = path, settings, shared, skip
        self._gaps = _GAPS | Dialect.of(settings).markers(settings.value)
        self._wide, self._offset, self._lines = wide, 0, 0
        self._mark = b""  # the last bytes that were read
        try:
            with path.open("rb") as file:
                if (header := file.readline(_PIECE_BYTES)).endswith(b"\n") or b"\0" in header:
                    self._take_header(self._decode(header))
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None

    def pieces(self) -> Iterator[Chunk]:
        # A file that is being rotated is missing for a moment.
        with suppress(FileNotFoundError), self.path.open("rb") as file:
            read, known = file.fileno(), len(self._mark)
            if os.pread(read, known, self._offset - known) != self._mark:
                self._offset, self._lines, self._mark = 0, 0, b""
            while raw := os.pread(read, _PIECE_BYTES, self._offset):
                if not (end := raw.rfind(b"\n") + 1) and len(raw) < _PIECE_BYTES:
                    return
                raw = raw[: end or None]
                self._offset, self._mark = self._offset + len(raw), raw[-_MARK_BYTES:]
                yield self._split(self._decode(raw).removesuffix("\n").split("\n"))

    def _decode(self, raw: bytes) -> str:
        return raw.decode(self._settings.encoding or "utf-8", "replace").replace("\ufeff", "")

    def _take_header(self, line: str) -> None:
        settings = self._settings
        if "\0" in line:
            raise InputError(f"{self.path}: only a plain CSV file in UTF-8 can be followed")
        self._delimiter = settings.delimiter or max(",;\t|", key=line.count)
        header = [name.strip() for name in self._cells(line)]
        wanted = [*settings.time_columns, settings.sensor, settings.value]
        wanted += settings.places.names if settings.places else []
        names = [*map(fold, header := bare_names(self.path, header, wanted))]

        def column(name: str) -> int:
            if fold(name) not in names:
                raise InputError(
                    f"{self.path}, row 1: no column {name!r}; the columns are {listing(names)}"
                )
            return names.index(fold(name))

        self._width, self._times = len(names), [*map(column, settings.time_columns)]
        wide = self._wide(header)
        self._values = wide or [(column(settings.value), "")]
        named = not wide and (self._shared or fold(settings.sensor) in names)
        self._sensor = column(settings.sensor) if named else None
        self._nameless = not (wide or named)

    def _cells(self, line: str) -> list[str]:
        """Each line by itself, so that a stray quote cannot swallow those that follow."""
        if '"' in line:
            with suppress(csv.Error):
                return next(csv.reader([line], delimiter=self._delimiter, skipinitialspace=True))
        return line.split(self._delimiter)

    def _split(self, lines: list[str]) -> Chunk:
        sensors, times, values, numbers = [], [], [], []
        for number, line in enumerate(lines, self._lines + 1):
            if number == 1:
                self._take_header(line)
            elif line.strip():
                where, cells = f"{self.path}, row {number}", [*map(str.strip, self._cells(line))]
                if len(cells) != self._width:
                    self._skip(f"{where}: it has {len(cells)} cells, and not {self._width}")
                    continue
                time = " ".join(cells[at] for at in self._times)
                for at, name in self._values:
                    try:
                        values.append(self._number(cells[at]))
                    except ValueError as error:
                        self._skip(f"{where}: {error!s:.100}")
                        continue
                    sensors.append(name if self._sensor is None else cells[self._sensor])
                    times.append(time)
                    numbers.append(number)
        self._lines += len(lines)
        named = None if self._nameless else sensors
        return Chunk(named, times, np.array(values), lambda at: f"{self.path}, row {numbers[at]}")

    def _number(self, cell: str) -> float:
        if self._settings.decimal == ",":
            cell = cell.replace(".", "").replace(",", ".")
        elif "," in cell and self._settings.decimal is None:
            raise ValueError(f'{cell!r} has a comma; if it is the decimal mark, set decimal = ","')
        return math.nan if fold(spell(cell)) in self._gaps else float(cell.replace(",", ""))
