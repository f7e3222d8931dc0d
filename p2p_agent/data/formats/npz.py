"""NumPy's npz archives. Arrays of Python objects are pickles, and are refused."""

import io
import math
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray
from scipy.sparse import csr_array

from p2p_agent.data.limits import check_shape, check_unpacked
from p2p_agent.data.rows import Column, Rows, fold, spell
from p2p_agent.data.settings import DataSettings
from p2p_agent.errors import InputError
from p2p_agent.quoting import listing

TRAINING = [
    ("x_train", "y_train"),
    ("train_x", "train_y"),
    ("train_images", "train_labels"),
    ("x", "y"),
    ("features", "labels"),
    ("data", "target"),
]
_TEST = [("x_test", "y_test"), ("test_x", "test_y"), ("test_images", "test_labels")]
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, TokenError, ValueError


def read(
    path: Path, raw: bytes, settings: DataSettings, labelled: bool
) -> tuple[Rows, Rows | None]:
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as zipped:
            check_unpacked(path, len(raw), sum(member.file_size for member in zipped.infolist()))
            return _Archive(path, zipped, labelled).read(settings)
    except _DAMAGE as error:
        raise InputError(f"{path}: the archive is damaged: {error}") from None


class _Archive:
    def __init__(self, path: Path, zipped: zipfile.ZipFile, labelled: bool) -> None:
        self.path, self.zipped, self.labelled = path, zipped, labelled
        self.names = [name[:-4] for name in zipped.namelist() if name.endswith(".npy")]
        self.members = {fold(name): f"{name}.npy" for name in self.names}

    def read(self, settings: DataSettings) -> tuple[Rows, Rows | None]:
        if not self.names:
            raise InputError(
                f"{self.path}: a zip archive, not npz or xlsx; unpack it or save it as xlsx"
            )
        training, test = TRAINING, self._rows(_TEST)
        if isinstance(settings.label, str) and settings.label not in dict(TRAINING).values():
            training, test = [(x, settings.label) for x, _ in TRAINING], None
        if not (rows := self._rows(training) or test):
            raise InputError(
                f"{self.path}: holds the arrays {listing(self.names)}; name the features x and the"
                f" labels {settings.label or 'y'}, as in numpy.savez(file, x=..., y=...)"
            )
        if fold(group := str(settings.partition_column)) in self.members:
            rows = replace(rows, groups=self._column(group, len(rows.kept)))
        if "class names" in self.members:
            rows = replace(
                rows, class_names=self._array("class_names").astype(str).ravel().tolist()
            )
        return rows, None if test and test.values is rows.values else test

    def _rows(self, pairs: list[tuple[str, str]]) -> Rows | None:
        for x, y in pairs:
            sparse = fold(f"{x}_indptr") in self.members
            if (sparse or fold(x) in self.members) and (
                fold(y) in self.members or not self.labelled
            ):
                values = self._sparse(x) if sparse else self._dense(x)
                count = values.shape[0]
                labels = (
                    self._column(y, count) if self.labelled else Column(y, np.full(count, np.nan))
                )
                return Rows(self.path, values, labels, np.arange(count), zero_based=False)
        return None

    def _dense(self, name: str) -> NDArray[Any]:
        values = self._array(name)
        if values.dtype.kind not in "biuf":
            raise InputError(f"{self.path}: {name} must hold real numbers, not {values.dtype}")
        return values.reshape(len(values), math.prod(values.shape[1:]))

    def _sparse(self, name: str) -> csr_array:
        """From the parts of a CSR matrix. Its columns move up by one, to count as LIBSVM's do."""
        parts = [f"{name}_{part}" for part in ("data", "indices", "indptr", "shape")]
        if not all(fold(part) in self.members for part in parts):
            raise InputError(f"{self.path}: a sparse matrix needs the arrays {listing(parts)}")
        values, indices, ends, shape = (self._dense(part).ravel() for part in parts)
        count, width = map(int, shape)
        check_shape(self.path, count, 0)
        check_shape(self.path, 0, width)
        matrix = csr_array((values.astype(float), indices, ends), shape=(count, width))
        matrix.check_format(full_check=True)
        matrix.sum_duplicates()
        return csr_array((matrix.data, matrix.indices + 1, matrix.indptr), shape=(count, width + 1))

    def _column(self, name: str, rows: int) -> Column:
        array = self._array(name)
        if array.shape not in [(rows,), (rows, 1)] or array.dtype.kind not in "biufSU":
            raise InputError(
                f"{self.path}: {name} must hold one number or word for each of the {rows} rows,"
                f" not {array.dtype} of shape {array.shape}"
            )
        if array.dtype.kind in "biuf":
            return Column(name, array.ravel().astype(float))
        words, codes = np.unique(array.ravel().astype(str), return_inverse=True)
        gaps = np.isin(words, ["", "nan"])  # `astype(str)` writes a gap so
        spelt = [spell(word) for word in words.tolist()]
        return Column(name, np.where(gaps[codes], np.nan, codes), spelt, words.tolist(), True)

    def _array(self, name: str) -> NDArray[Any]:
        member = self.zipped.getinfo(self.members[fold(name)])
        with self.zipped.open(member) as file:
            # NumPy allocates what the header asks for, so the header is checked first.
            old = npy.read_magic(file) == (1, 0)
            shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
                file
            )
            if dtype.hasobject:
                raise InputError(
                    f"{self.path}: {name} holds pickled Python objects, which could run code when"
                    " loaded; save it with .astype(float) or .astype(str)"
                )
            if not name.endswith(("_data", "_indices")):  # a sparse matrix's values are not rows
                check_shape(self.path, math.prod(shape[:1]), math.prod(shape[1:]))
            if math.prod(shape) * dtype.itemsize > member.file_size:
                raise ValueError(f"{name} is cut short")
            file.seek(0)
            return np.atleast_1d(npy.read_array(file, allow_pickle=False))
