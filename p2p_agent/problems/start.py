"""`problem.start`: the point from which all agents begin."""

import zipfile
from pathlib import Path

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.errors import InputError
from p2p_agent.problems.catalog import load_model
from p2p_agent.problems.model import consensus
from p2p_agent.problems.oracle import Problem

_LARGEST = 1e50  # far below the size at which a run counts as diverged


def starting_point(start: str | None, dimension: int, problem: Problem | None) -> Floats:
    """A model is converted to the problem's blank one. An array is taken as it is."""
    if problem and problem.initial is not None and not (start or "").endswith((".npy", ".npz")):
        return problem.initial  # it has read any other start itself
    if start is None:
        return np.zeros(dimension)
    path, blank = Path(start), problem.blank if problem else None
    try:
        if path.suffix in (".npy", ".npz"):
            x = _read_array(path)
        elif blank is None:
            raise ValueError("this problem has no model; give a .npy file or a run's folder")
        else:
            x = load_model(path).iterate_for(blank)
        if x.size != dimension:
            raise ValueError(f"it has {x.size:,} entries, and the problem has {dimension:,}")
        if not (np.abs(x) <= _LARGEST).all():
            raise ValueError(f"it has entries that are not finite, or above {_LARGEST:g}")
    except InputError as error:
        raise InputError(f"problem.start: {error}") from None
    except OSError as error:
        raise InputError(f"problem.start: {path}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"problem.start: {path}: {error}") from None
    return np.array(x, np.float64).ravel()


def _read_array(path: Path) -> Floats:
    try:
        content = np.load(path, mmap_mode="r", allow_pickle=False)
        if not isinstance(content, np.ndarray):
            with content:
                content, _ = consensus(content["ids"], content["x"])
        if content.dtype.kind not in "iuf":
            raise TypeError
    except (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile):
        raise ValueError("not numbers as numpy.save writes them, nor a run's final.npz") from None
    return np.asarray(content)
