"""Write small data files and load them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p2p_agent.data.dataset import Dataset, load
from p2p_agent.data.settings import BINARY, DataSettings, Task

IMAGES = np.arange(4 * 28 * 28).reshape(4, 28, 28).astype(np.uint8)
LABELS = np.array([2, 4, 7, 2], np.uint8)


def write(name: str, content: str | bytes) -> str:
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


def load_path(data: str, task: Task = BINARY, agents: Sequence[int] = (0,), **keys: Any) -> Dataset:
    return load(DataSettings(data=data, **keys), task, agents, agents, seed=0)


def load_content(content: str | bytes, task: Task = BINARY, **keys: Any) -> Dataset:
    return load_path(write("rows.txt", content), task, **keys)


def idx(array: NDArray[np.uint8]) -> bytes:
    return bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes() + array.tobytes()


def idx_files() -> dict[str, bytes]:
    return {
        "train-images-idx3-ubyte": idx(IMAGES),
        "train-labels-idx1-ubyte": idx(LABELS),
        "t10k-images-idx3-ubyte": idx(IMAGES[:3]),
        "t10k-labels-idx1-ubyte": idx(LABELS[:3]),
    }
