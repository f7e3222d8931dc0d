"""Sizes past which data is refused. `docs/reference/limits.md` lists them."""

from pathlib import Path

from p2p_agent.errors import InputError

MAX_FILE_BYTES = 2 * 2**30  # packed or unpacked
MAX_EXPANSION = 200  # of a compressed file that unpacks to more than FREE_UNPACKED_BYTES
FREE_UNPACKED_BYTES = 128 * 2**20
MAX_LINE_CHARACTERS = 32 * 2**20
MAX_ROWS = 20_000_000
MAX_COLUMNS = 1_000_000
MAX_CELLS = 500_000_000  # 4 GB once prepared
MAX_LOOSE_CELLS = 100_000_000  # of JSON Lines, where a row need not spell out its gaps
MAX_SHEET_CELLS = 20_000_000
MAX_WORKBOOK_BYTES = 2**30  # unpacked
MAX_DECODED_BYTES = 4 * 2**30  # of Parquet, with repeated values spelt out
MAX_LIST_ENTRIES = 2_000_000  # in one column of lists, which is read as text
MAX_PARTS = 100_000  # files in a Parquet folder
MAX_CLASSES = 1_000
MAX_CATEGORIES = 10_000  # in one column
MAX_CACHE_BYTES = 8 * 2**30


def check_shape(source: Path, rows: int, columns: int, cells: int | None = None) -> None:
    for count, limit, what in [
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, cells or MAX_CELLS, f"values ({rows:,} rows x {columns:,} columns)"),
    ]:
        if count > limit:
            raise InputError(f"{source}: {count:,} {what}, more than the limit of {limit:,}")


def check_size(source: Path, unpacked_bytes: int, limit: int) -> None:
    if unpacked_bytes > limit:
        raise InputError(f"{source}: unpacks to more than the limit of {limit:,} bytes")


def check_unpacked(source: Path, packed_bytes: int, unpacked_bytes: int) -> None:
    check_size(source, unpacked_bytes, MAX_FILE_BYTES)
    if unpacked_bytes > max(FREE_UNPACKED_BYTES, MAX_EXPANSION * packed_bytes):
        raise InputError(
            f"{source}: unpacks to more than the limit of {MAX_EXPANSION} times its size; if the"
            " file is sound, store it uncompressed"
        )
