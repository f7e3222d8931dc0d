import gzip
import hashlib
import threading
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import pytest

from p2p_agent.data.known import KNOWN, known_folder
from p2p_agent.data.settings import MULTICLASS
from p2p_agent.errors import InputError
from tests.data.samples import idx_files, load_path, write


@pytest.fixture
def requests(monkeypatch: pytest.MonkeyPatch) -> Iterator[list[str]]:
    """Serve a tiny Fashion-MNIST from ./mirror on the loopback, and list what is asked for."""
    downloads, asked = {}, []
    for name, content in idx_files().items():
        packed = gzip.compress(content)
        write(f"mirror/{name}.gz", packed)
        downloads[f"{name}.gz"] = len(packed), hashlib.sha256(packed).hexdigest()
    tiny = replace(KNOWN["fashion-mnist"], downloads=downloads)
    monkeypatch.setitem(KNOWN, "fashion-mnist", tiny)

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, code: int | str = "", size: int | str = "") -> None:
            asked.append(self.path)

    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory="mirror")) as server:
        monkeypatch.setenv("P2P_AGENT_MIRROR", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield asked
        server.shutdown()


@pytest.mark.parametrize(
    "folder", ["data/fashion-mnist", "data/FashionMNIST/raw", "data", "system/fashion-mnist"]
)
def test_a_copy_on_this_machine_is_used(folder: str) -> None:
    assert known_folder("fashion-mnist") is None
    for name, content in idx_files().items():
        write(f"{folder}/{name}", content)
    assert known_folder("fashion-mnist") == Path(folder).absolute()
    assert load_path("fashion-mnist", classes=["coat", "sneaker"]).targets.tolist() == [0, 1]


def test_it_is_downloaded_once(requests: list[str], capsys: pytest.CaptureFixture[str]) -> None:
    for classes in ([2, 4], [4, 2]):
        assert set(load_path("fashion-mnist", classes=classes).classes) == {"pullover", "coat"}
    assert len(requests) == 4
    assert "Downloading" in capsys.readouterr().err


def test_a_wrong_download_is_not_kept_and_only_it_is_fetched_again(requests: list[str]) -> None:
    last = Path("mirror/t10k-labels-idx1-ubyte.gz")
    sound = last.read_bytes()
    last.write_bytes(sound[::-1])
    with pytest.raises(InputError, match="wrong checksum"):
        load_path("fashion-mnist")
    assert known_folder("fashion-mnist") is None
    last.write_bytes(sound)
    assert len(load_path("fashion-mnist", MULTICLASS).classes) == 3
    assert requests[4:] == [f"/{last.name}"]


def test_a_failed_download_says_where_to_put_the_files(requests: list[str]) -> None:
    with pytest.raises(InputError, match=r"404.*Put cifar-10-binary\.tar\.gz in .*data/cifar-10"):
        load_path("cifar-10")


def test_a_misspelt_name_lists_the_known_ones() -> None:
    with pytest.raises(InputError, match="known data sets are fashion-mnist and cifar-10"):
        load_path("fashion_mnist")
