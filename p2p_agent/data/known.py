"""The data sets that can be asked for by name, and where they lie."""

import os
import re
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from p2p_agent.data.limits import MAX_PARTS
from p2p_agent.errors import InputError


@dataclass(frozen=True)
class Known:
    url: str
    downloads: dict[str, tuple[int, str]]  # file name: size in bytes, SHA-256
    layouts: list[list[str]]  # a folder holds the data set if it matches all patterns of one
    subfolders: list[str]  # the names that other tools give its folder
    pixels: int
    class_names: list[str]


KNOWN = {
    "fashion-mnist": Known(
        url="https://raw.githubusercontent.com/zalandoresearch/fashion-mnist/master/data/fashion",
        downloads={
            "train-images-idx3-ubyte.gz": (
                26_421_880,
                "3aede38d61863908ad78613f6a32ed271626dd12800ba2636569512369268a84",
            ),
            "train-labels-idx1-ubyte.gz": (
                29_515,
                "a04f17134ac03560a47e3764e11b92fc97de4d1bfaf8ba1a3aa29af54cc90845",
            ),
            "t10k-images-idx3-ubyte.gz": (
                4_422_102,
                "346e55b948d973a97e58d2351dde16a484bd415d4595297633bb08f03db6a073",
            ),
            "t10k-labels-idx1-ubyte.gz": (
                5_148,
                "67da17c76eaffca5446c3361aaab5c3cd6d1c2608764d35dfb1850b086bf8dd5",
            ),
        },
        layouts=[["train-images*", "train-labels*", "t10k-images*", "t10k-labels*"]],
        subfolders=["FashionMNIST/raw"],
        pixels=28 * 28,
        class_names=[
            "t-shirt/top",
            "trouser",
            "pullover",
            "dress",
            "coat",
            "sandal",
            "shirt",
            "sneaker",
            "bag",
            "ankle boot",
        ],
    ),
    "cifar-10": Known(
        url="https://www.cs.toronto.edu/~kriz",
        downloads={
            "cifar-10-binary.tar.gz": (
                170_052_171,
                "c4a38c50a1bc5f3a1c5537f2155ab9d68f9f25eb1ed8d9ddda3db29a59bca1dd",
            )
        },
        layouts=[["data_batch_*.bin"], ["cifar-10-binary.tar.gz"]],
        subfolders=["cifar-10/cifar-10-batches-bin", "cifar-10-batches-bin"],
        pixels=3 * 32 * 32,
        class_names=[
            "airplane",
            "automobile",
            "bird",
            "cat",
            "deer",
            "dog",
            "frog",
            "horse",
            "ship",
            "truck",
        ],
    ),
}
SYSTEM_FOLDER = Path("/usr/share/datasets")  # Debian's dataset-* packages

_IMAGE_FILE = re.compile(r"[^.].*(idx\d-\w+(\.gz)?|_batch(_\d+)?\.bin|cifar-10-binary\.tar\.gz)")


def data_folder() -> Path:
    base = os.environ.get("XDG_DATA_HOME") or "~/.local/share"
    folder = os.environ.get("P2P_AGENT_DATA") or f"{base}/p2p-agent"
    return Path(os.path.expanduser(folder)).absolute()  # noqa: PTH111 (there may be no home)


def known_folder(name: str) -> Path | None:
    """Where the data set called `name` lies on this machine. Nothing is downloaded."""
    if known := KNOWN.get(name):
        own = [data_folder() / subfolder for subfolder in [name, *known.subfolders, ""]]
        for folder in [*own, SYSTEM_FOLDER / name]:
            for layout in known.layouts:
                if os.access(folder, os.R_OK) and all(any(folder.glob(part)) for part in layout):
                    return folder
    return None


def image_files(folder: Path) -> list[Path]:
    """The IDX and CIFAR-10 files of a folder."""
    if (folder / "cifar-10-batches-bin").is_dir():
        folder /= "cifar-10-batches-bin"
    return sorted(
        path for path in folder.iterdir() if _IMAGE_FILE.fullmatch(path.name) and path.is_file()
    )


def parquet_parts(folder: Path) -> list[Path]:
    """The files of a partitioned table. Writers mark their other files with `_` or a dot."""
    files = (path for path in folder.rglob("*") if path.suffix in (".parquet", ".parq", ".pq"))
    parts = [
        path
        for path in islice(files, MAX_PARTS + 1)
        if not any(name[0] in "._" for name in path.relative_to(folder).parts) and path.is_file()
    ]
    if len(parts) > MAX_PARTS:
        raise InputError(f"{folder}: more Parquet files than the limit of {MAX_PARTS:,}")
    return sorted(parts, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), str(path)))


def data_files(folder: Path) -> list[Path]:
    return image_files(folder) or parquet_parts(folder)
