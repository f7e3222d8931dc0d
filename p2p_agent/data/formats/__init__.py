"""Tell a file's format from its content, and read it. Arrow is imported only for a table."""

import logging
import os
import re
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from p2p_agent.data.formats import images
from p2p_agent.data.formats.dialect import Dialect
from p2p_agent.data.formats.unpack import unpack
from p2p_agent.data.known import KNOWN, image_files, parquet_parts
from p2p_agent.data.rows import Rows
from p2p_agent.data.settings import DataSettings, Task
from p2p_agent.errors import InputError
from p2p_agent.files.text import decode

if TYPE_CHECKING:
    from p2p_agent.data.formats.tables.table import Table

__all__ = ["Dialect", "open_data", "read", "read_table"]

log = logging.getLogger(__name__)

_OF_TEXT = "delimiter", "decimal", "encoding"
_ZIP, _PARQUET = b"PK\x03\x04", b"PAR1\x15"
_JSON = re.compile(r'\s*(\[\s*)?\{\s*"([^"\\\n]|\\.){0,999}"\s*:')
_FASHION_LABELS_CRC = 0x6B3B1A5D  # of the training labels as doubles
_FOREIGN = {
    b"\x93NUMPY": "a single array; save features and labels with numpy.savez(file, x=..., y=...)",
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook; save it as plain xlsx",
    b"ARROW1\0": "an Arrow or Feather file; save it as Parquet",
    b"\x89HDF": "an HDF5 file; save it as npz",
    **{
        bytes([0x80, protocol]): "a pickle, which could run code when loaded; save it as npz"
        for protocol in range(2, 6)
    },
}


def read(
    path: Path, settings: DataSettings, task: Task, *, training: bool
) -> tuple[Rows, Rows | None]:
    """Return a file's or folder's rows, and the test rows if it brings its own."""
    found = open_data(path, settings, training=training)
    if not isinstance(found, tuple):
        from p2p_agent.data.formats.labelled import rows_of

        found = rows_of(found, settings, task, training), None
    rows, test = found
    if training and settings.partition_column is not None and rows.groups is None:
        raise InputError(f"{path}: partition_column needs a table or an npz file")
    if rows.columns is None:
        if settings.categorical or settings.ignore or Dialect.of(settings).missing_values:
            raise InputError(f"{path}: categorical, ignore and missing_values apply only to tables")
        if settings.offered is not None:
            raise InputError(f"{path}: this is no table, so it has no columns to offer")
        rows = replace(rows, class_names=rows.class_names or _class_names(rows, settings.data))
    return rows, test


def read_table(
    source: object, expect: Sequence[str] | None = (), dialect: Dialect | None = None
) -> "Table":
    """Read a table from a path or a DataFrame, with no label and no preprocessing.

    The header is the first row that has one of the names in `expect`, or else the first that
    looks like one. With `expect=None`, columns go by position and a header has to be evident.
    """
    dialect = dialect or Dialect()
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        if path.is_dir() and (table := _partitioned(path, dialect)) is not None:
            return table
        return _table(path, _decoded(path, unpack(path), dialect), expect, dialect)
    from p2p_agent.data.formats.tables import frames, parquet

    name = Path("the table")
    return parquet.from_arrow(name, frames.to_arrow(name, source), dialect)


def _class_names(rows: Rows, data: str) -> Sequence[str]:
    """Recognize a known data set, or a part of one in a file or folder named after it."""
    fashion = KNOWN["fashion-mnist"]
    if rows.values.shape == (60_000, fashion.pixels):
        if zlib.crc32(rows.labels.values.tobytes()) == _FASHION_LABELS_CRC:
            return fashion.class_names
        if data in KNOWN:
            raise InputError(f"{rows.source}: not {data}; MNIST's files have the same names")
        return ()
    spelt = re.sub(r"[\W_]|100", "", Path(data).name.lower())
    for name, known in KNOWN.items():
        if name.replace("-", "") in spelt and rows.values.shape[1] == known.pixels:
            return known.class_names
    return ()


def open_data(
    path: Path, settings: DataSettings, *, training: bool, labelled: bool = True
) -> "Table | tuple[Rows, Rows | None]":
    """A table as it is written, or the rows and test rows of any other format.

    Unless `labelled`, an npz file needs no labels.
    """
    from p2p_agent.data.formats import libsvm, npz  # `read_table` does without scipy

    def warn(what: str, *keys: str) -> None:
        idle = [key for key in keys if getattr(settings, key) is not None]
        for key in idle if training and not settings.test_data else ():
            log.warning("problem.%s has no effect on %s, which is %s", key, path, what)

    if path.is_dir():
        if (table := _partitioned(path, Dialect.of(settings))) is not None:
            return table
        warn("a folder of images", *_OF_TEXT, "sheet", "label")
        return images.read_folder(path, image_files(path))
    raw = unpack(path)
    if raw.startswith(_ZIP) and not _is_workbook(raw):
        warn("an npz file", *_OF_TEXT, "sheet", *["label"] * isinstance(settings.label, int))
        return npz.read(path, raw, settings, labelled)
    if images.is_idx(raw):
        return images.read_idx(path, raw), None
    if raw[257:262] == b"ustar":
        return images.read_cifar_archive(path, raw)
    if path.suffix == ".bin":
        return images.read_cifar(path, {path.name: raw})
    dialect = Dialect.of(settings)
    content = _decoded(path, raw, dialect)
    del raw
    if isinstance(content, str) and libsvm.is_libsvm(content, settings):
        first = settings.label in (1, "label")
        warn("LIBSVM text, with the label first", "decimal", "sheet", *["label"] * (not first))
        return libsvm.read(path, content), None
    from p2p_agent.data.formats.labelled import expected

    if isinstance(content, bytes):
        warn("not a text file", "delimiter", "encoding")
    if not (isinstance(content, bytes) and content.startswith(_ZIP)):
        warn("not a workbook", "sheet")
    return _table(path, content, expected(settings.label), dialect)


def _partitioned(folder: Path, dialect: Dialect) -> "Table | None":
    if image_files(folder) or not (parts := parquet_parts(folder)):
        return None
    from p2p_agent.data.formats.tables import parquet

    return parquet.read_folder(folder, parts, dialect).as_offered()


def _decoded(path: Path, raw: bytes, dialect: Dialect) -> str | bytes:
    """Text, or else the bytes of a workbook or a Parquet file."""
    if raw.startswith((_ZIP, _PARQUET)):
        return raw
    for magic, what in _FOREIGN.items():
        if raw.startswith(magic):
            raise InputError(f"{path}: this is {what}")
    return decode(raw, path, dialect.encoding, ', or name its code page: encoding = "cp1251"')


def _table(
    path: Path, content: str | bytes, expect: Sequence[str] | None, dialect: Dialect
) -> "Table":
    """The offered names find the header, or a request could have a patient's row taken for it."""
    return _whole_table(path, content, dialect.offered or expect, dialect).as_offered()


def _whole_table(
    path: Path, content: str | bytes, expect: Sequence[str] | None, dialect: Dialect
) -> "Table":
    if isinstance(content, str):
        from p2p_agent.data.formats.tables import delimited, json_lines

        named = path.suffix in (".jsonl", ".ndjson") and "{" in content
        if named or (_JSON.match(content) and not dialect.delimiter):
            return json_lines.read(path, content, dialect)
        return delimited.read(path, content, expect, dialect)
    if content.startswith(_PARQUET):
        from p2p_agent.data.formats.tables import parquet

        return parquet.read(path, content, dialect)
    if not _is_workbook(content):
        raise InputError(f"{path}: a zip archive, but not an xlsx workbook")
    from p2p_agent.data.formats.tables import workbook

    return workbook.read(path, content, expect, dialect)


def _is_workbook(raw: bytes) -> bool:
    """A zip archive lists its members' names, unpacked, at its end."""
    return raw.rfind(b"xl/workbook.xml") >= 0
