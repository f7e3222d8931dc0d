"""DataFrames, arrays and models as the keys of `[problem]`."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from p2p_agent.data.settings import AGENT
from p2p_agent.errors import InputError
from p2p_agent.files.results import writing

Place = Callable[[str], Path]
"""Gives the path in the run folder for a file's name."""

_BESIDE = {"label": "label", "partition_column": "site"}  # keys that may hold a column, by its name


def in_memory(value: object) -> bool:
    return not isinstance(value, str | bytes | os.PathLike | int | float | np.generic | None)


def convert(keys: Mapping[str, Any], place: Place) -> dict[str, Any]:
    """The keys that change, once what they hold is in files."""
    rows = _Rows(keys)
    if in_memory(data := keys.get("data")):
        if isinstance(data, list | tuple) and data and all(map(_is_a_site, data)):
            data = dict(enumerate(data))
        if isinstance(data, Mapping) and data and all(map(_is_a_site, data.values())):
            paths = [rows.save(site, "data", f"data-{at}", place) for at, site in data.items()]
            if len({path.suffix for path in paths}) > 1:
                raise InputError("problem.data: either all the sites are tables, or none is")
            rows.changed["data"] = paths[0].with_stem(f"data-{AGENT}")
            rows.changed["partition"] = keys.get("partition", "files")
        else:
            columns = {key: keys[key] for key in _BESIDE if in_memory(keys.get(key))}
            rows.changed["data"] = rows.save(data, "data", "data", place, columns)
    if in_memory(test := keys.get("test_data")):
        rows.changed["test_data"] = rows.save(test, "test_data", "test-data", place)
    return rows.changed | _others(keys, place)


def save_table(frame: object, key: str, path: Path, columns: Mapping[str, Any] = {}) -> Path:
    import pyarrow as pa
    import pyarrow.parquet as pq

    from p2p_agent.data.formats.tables import frames

    table = frames.to_arrow(Path(key), frame)
    for name, cells in columns.items():
        column = frames.to_arrow(Path(key), {name: cells})[name]
        if name in table.column_names:
            raise InputError(f"{key}: already has a column {name!r}; name it, or drop it")
        if len(column) != len(table):
            raise InputError(f"{key}: {len(table):,} rows, but {len(column):,} values of {name}")
        table = table.append_column(name, column)
    try:
        with writing(path.parent):  # not compressed, which could run into the limit on expansion
            pq.write_table(table, path, compression="none")
    except pa.ArrowException as error:
        raise InputError(f"{key}: not a table of numbers and text: {error}") from None
    return path


class _Rows:
    """Saves a table as Parquet, and an array of numbers as npz."""

    def __init__(self, keys: Mapping[str, Any]) -> None:
        self._keys, self.changed = keys, dict[str, Any]()

    def save(
        self, data: Any, key: str, stem: str, place: Place, beside: Mapping[str, Any] = {}
    ) -> Path:
        key, columns = f"problem.{key}", dict(beside)
        if isinstance(data, Mapping) and _dimensions(data.get("x", data.get("X"))) > 1:
            data = data.get("x", data.get("X")), data.get("y")
        if _is_a_pair(data):
            data, columns["label"] = data
        columns = {name: _flat(cells) for name, cells in columns.items()}
        if isinstance(data, list) and _dimensions(data) > 1:
            data = np.array(data, object)
        if "label" in columns and self._is_numeric(data):
            self.changed["label"] = None
            self.changed |= {name: _BESIDE[name] for name in beside.keys() - {"label"}}
            return _save_arrays(data, columns, key, place(f"{stem}.npz"))
        if isinstance(data, np.ndarray) and data.ndim == 2:
            data = {str(at): cells for at, cells in enumerate(data.T, 1)}
        self._refuse_numbered(data)
        named = {self._name(name, cells): cells for name, cells in columns.items()}
        return save_table(data, key, place(f"{stem}.parquet"), named)

    def _is_numeric(self, data: Any) -> bool:
        by_column = any(self._keys.get(key) for key in ("categorical", "ignore", "missing_values"))
        return hasattr(data, "tocsr") or (
            isinstance(data, np.ndarray) and data.dtype.kind in "biuf" and not by_column
        )

    def _name(self, key: str, cells: object) -> str:
        """What to call a column that came by itself. The test rows use the same name."""
        names = [self.changed.get(key), self._keys.get(key), getattr(cells, "name", None)]
        self.changed[key] = next((name for name in names if isinstance(name, str)), _BESIDE[key])
        return str(self.changed[key])

    def _refuse_numbered(self, frame: object) -> None:
        """To pandas, 2 is the column of that name. To a topology it is the second."""
        names = [*frame.columns] if hasattr(frame, "iloc") and hasattr(frame, "columns") else []
        for key in (*_BESIDE, "categorical", "ignore"):
            value = self._keys.get(key, "")
            for column in value if key not in _BESIDE and in_memory(value) else [value]:
                if not isinstance(column, int | np.integer):
                    continue
                if column in names and names.index(column) != column - 1:
                    raise InputError(
                        f"problem.{key}: is {column} a column's name, or its position from 1?"
                        f' Give the name as text, as in "{column}"'
                    )


def _save_arrays(x: Any, columns: Mapping[str, Any], key: str, path: Path) -> Path:
    arrays = {"x": x}
    if hasattr(x, "tocsr"):
        x = x.tocsr()
        arrays = {f"x_{part}": getattr(x, part) for part in ("data", "indices", "indptr", "shape")}
    for name, cells in columns.items():
        if (array := np.asarray(cells)).dtype.kind not in "biufU":
            from p2p_agent.data.formats import read_table

            array = np.array(read_table({name: cells}).text(0), str)
        if array.shape != x.shape[:1]:
            raise InputError(f"{key}: {x.shape[0]:,} rows, but {name} has the shape {array.shape}")
        arrays["y" if name == "label" else _BESIDE[name]] = array
    with writing(path.parent):
        np.savez(path, **arrays)
    return path


def _others(keys: Mapping[str, Any], place: Place) -> dict[str, Any]:
    changed: dict[str, Any] = {}
    start: Any = keys.get("start")
    if in_memory(start):
        if hasattr(model := getattr(start, "model", start), "save"):
            changed["start"] = place("start.json")
            model.save(changed["start"])
        elif (point := np.asarray(start)).dtype.kind in "iuf":
            changed["start"] = place("start.npy")
            np.save(changed["start"], point)
    if in_memory(classes := keys.get("classes", "")) and _dimensions(classes) == 1:
        truths_and_reals = bool | float | np.bool_ | np.floating  # as numpy.unique gives them
        changed["classes"] = [str(c) if isinstance(c, truths_and_reals) else c for c in classes]
    return changed


def _dimensions(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + _dimensions(value[0]) if value else 1
    return len(getattr(value, "shape", ()))


def _flat(cells: Any) -> Any:
    """Labels often come as a matrix or a frame of one column."""
    return np.asarray(cells)[:, 0] if getattr(cells, "shape", ())[1:] == (1,) else cells


def _is_a_pair(data: object) -> bool:
    return (
        isinstance(data, list | tuple)
        and len(data) == 2
        and _dimensions(data[0]) > 1
        and _dimensions(_flat(data[1])) == 1
    )


def _is_a_site(data: object) -> bool:
    return _is_a_pair(data) or (hasattr(data, "columns") and _dimensions(_flat(data)) == 2)
