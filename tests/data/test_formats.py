import bz2
import gzip
import io
import lzma
import pickle
import tarfile
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pytest

from p2p_agent.data import limits
from p2p_agent.data.settings import Pinned
from p2p_agent.errors import InputError
from tests.data.samples import IMAGES, LABELS, idx, idx_files, load_content, load_path, write
from tests.harness import SHARED, needs_shared

FASHION = Path("/usr/share/datasets/fashion-mnist")


def npz(**arrays: Any) -> bytes:
    np.savez_compressed(file := io.BytesIO(), **arrays)
    return file.getvalue()


def cifar_batch(*labels: int) -> bytes:
    return b"".join(bytes([label]) + bytes([10 * label]) * 3072 for label in labels)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize(("low", "high"), [("0", "1"), ("1", "2"), ("-1", "+1")])
def test_libsvm(pack: Callable[[bytes], bytes], low: str, high: str) -> None:
    text = f"# two rows\n{high} 3:-2e1 1:0.5 # unsorted\n\n{low}\n"
    data = load_content(pack(text.encode()), test_data=write("test", f"{low} 1:7"))
    assert (data.features.tolist(), data.targets.tolist()) == ([[0.5, 0, -20], [0, 0, 0]], [1, 0])
    np.testing.assert_array_equal(data.test_features, [[7, 0, 0]])


def test_libsvm_test_rows_follow_the_training_indices(caplog: pytest.LogCaptureFixture) -> None:
    data = load_content("0 0:1\n1 1:2", test_data=write("test", "1 1:3 5:9"))
    np.testing.assert_array_equal(data.test_features, [[0, 3]])
    assert "column 5: the index is past the last feature" in caplog.text
    with pytest.raises(InputError, match="indices start at 0"):
        load_content("0 1:1\n1 2:2", test_data=write("test", "1 0:3"))


@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_a_folder_of_idx_files(suffix: str) -> None:
    for name, content in idx_files().items():
        write(f"images/{name}{suffix}", gzip.compress(content) if suffix else content)
    data = load_path("images", classes=[4, 2])
    np.testing.assert_array_equal(data.features, IMAGES[[0, 1, 3]].reshape(3, -1))
    np.testing.assert_array_equal(data.targets, [1, 0, 1])
    np.testing.assert_array_equal(data.test_targets, [1, 0])
    one_file = load_path(f"images/train-images-idx3-ubyte{suffix}", classes=[4, 2])
    np.testing.assert_array_equal(one_file.features, data.features)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("train-images-idx3-ubyte", idx(IMAGES)[:-1], "its header promises"),
        ("train-images-idx3-ubyte", b"\0\0\x08\x03" + b"\xff" * 12, "more than the limit"),
        ("train-labels-idx1-ubyte", idx(LABELS[:3]), "3 labels for 4 images"),
        ("data_batch_1.bin", cifar_batch(3)[:-1], "cut short"),
    ],
    ids=["short", "huge", "labels", "cifar"],
)
def test_a_damaged_image_file_is_named(name: str, content: bytes, message: str) -> None:
    for file, sound in (idx_files() | {name: content}).items():
        write(f"images/{file}", sound)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        load_path("images")


@pytest.mark.parametrize("path", ["a", "a/cifar-10-batches-bin", "cifar-10-binary.tar.gz"])
def test_cifar_as_a_folder_or_an_archive(path: str) -> None:
    for name, labels in {"data_batch_1": [3, 0], "data_batch_2": [5], "test_batch": [5]}.items():
        write(f"a/cifar-10-batches-bin/{name}.bin", cifar_batch(*labels))
    with tarfile.open("cifar-10-binary.tar.gz", "w:gz") as archive:
        archive.add("a/cifar-10-batches-bin", "cifar-10-batches-bin")
    data = load_path(path, classes=["Cat", 5])
    assert (data.classes, data.features[:, -1].tolist()) == (("cat", "dog"), [30, 50])
    np.testing.assert_array_equal(data.test_targets, [1])


@pytest.mark.parametrize(
    ("arrays", "keys"),
    [
        ({"X": IMAGES[:2], "y": ["b", "a"]}, {}),
        ({"x_train": IMAGES[:2], "y_train": [[1], [0]], "class_names": ["a", "b"]}, {}),
        ({"x": IMAGES[:2].astype("f2"), "y": [0, 1], "kind": [b"b", b"a"]}, {"label": "kind"}),
    ],
)
def test_npz(arrays: dict[str, Any], keys: dict[str, Any]) -> None:
    data = load_content(npz(**arrays), **keys)
    np.testing.assert_array_equal(data.features, IMAGES[:2].reshape(2, -1))
    assert (data.classes, data.targets.tolist()) == (("a", "b"), [1, 0])


REFUSED: dict[str, str | bytes] = {
    "row 2: expected index:value": "1 1:1\n0 2:x",
    "row 2: a LIBSVM label is one number": "1 1:1\n1,2 2:1",
    "row 2, column 2: given twice": "1 1:1\n0 2:1 3:1 2:5",
    "row 2, column 3: a value is missing": "1 1:1\n0 3:nan",
    "columns, more than the limit": "1 1:1\n0 99999999999:1",
    "damaged or cut short": gzip.compress(b"1 1:1\n0 2:1")[:-9],
    "a pickle": pickle.dumps([1]),
    "pickled Python objects": npz(x=np.array([[{}]]), y=[0]),
    "holds the arrays": npz(a=[1]),
    "each of the 2 rows": npz(x=[1, 2], y=[0]),
    "row 2, column 1: a value is missing": npz(x=[1, np.nan], y=[0, 1]),
    "archive is damaged": npz(x=[1, 2], y=[0, 1])[:-30],
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_bad_file_is_refused(message: str) -> None:
    with pytest.raises(InputError, match=f"rows.txt.*{message}"):
        load_content(REFUSED[message])


def test_a_decompression_bomb_is_refused(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(limits, "FREE_UNPACKED_BYTES", 2**20)
    for bomb in [gzip.compress(bytes(2**22)), bz2.compress(bytes(2**22)), npz(x=np.zeros(2**19))]:
        with pytest.raises(InputError, match="unpacks to more than"):
            load_content(bomb)


def test_an_npz_header_cannot_ask_for_more_memory_than_the_file_fills() -> None:
    with zipfile.ZipFile("a.npz", "w") as archive:
        for name in "xy":
            with archive.open(f"{name}.npy", "w") as file:
                header = {"descr": "<U99999999", "fortran_order": False, "shape": (10**6,)}
                np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match="x is cut short"):
        load_path("a.npz")


@needs_shared
def test_a9a() -> None:
    data = load_path(str(SHARED / "a9a.gz"), test_data=str(SHARED / "a9a.t.gz"))
    assert data.test_features is not None
    assert (data.features.shape, data.test_features.shape) == ((32_560, 122), (16_281, 122))
    assert data.features.sum() == gzip.decompress((SHARED / "a9a.gz").read_bytes()).count(b":")


@needs_shared
def test_an_npz_named_after_cifar_has_its_class_names() -> None:
    data = load_path(str(SHARED / "cifar10-cat-dog.npz"), classes=["cat", "dog"])
    assert (data.features.shape, data.targets.sum()) == ((10_000, 3072), 5000)


@pytest.mark.skipif(not FASHION.exists(), reason="needs Debian's dataset-fashion-mnist")
def test_fashion_mnist_is_recognized_under_any_name() -> None:
    for file in FASHION.iterdir():
        Path(file.name).symlink_to(file)
    data = load_path(".", classes=["pullover", 4])
    assert (data.classes, data.features.shape) == (("pullover", "coat"), (12_000, 784))


def test_libsvm_files_must_count_from_the_same_index(caplog: pytest.LogCaptureFixture) -> None:
    def load_beside(other: str, **keys: Any) -> Any:
        write("0.svm", "0 0:1 1:2\n1 0:2 1:1\n" * 5)
        write("1.svm", other)
        return load_path("{agent}.svm", agents=[0, 1], partition="files", **keys)

    shifted = "0 1:1 2:2\n1 1:2 2:1\n" * 5
    with pytest.raises(InputError, match=r"1.svm: its indices seem to start at 1.*0.svm at 0"):
        load_beside(shifted)
    with pytest.raises(InputError, match=r"1.svm: its indices start at 1"):
        load_beside("# Column indices are one-based\n0 1:1\n1 1:2")
    assert load_beside("0 0:1\n1 1:2").features.shape == (12, 2)
    assert not caplog.text
    assert load_beside(shifted, pinned=Pinned(zero_based=True)).features.shape == (20, 3)
    assert "all are taken to count from 0" in caplog.text
