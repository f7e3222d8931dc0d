import os
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from p2p_agent.data import cache, limits
from tests.data.samples import load_content, write

TABLE = "a,label\n1,0\n2,1\n"


def entry() -> cache.Prepared:
    return cache.Prepared({"x": np.arange(1000.0)}, {})


def test_features_are_a_plain_read_only_view_of_a_file() -> None:
    features = load_content(TABLE).features
    assert type(features) is np.ndarray and features.flags.c_contiguous and features.flags.aligned
    assert not features.flags.writeable and not features.flags.owndata


def test_a_hit_imports_no_parser() -> None:
    load_content(TABLE)
    program = (
        "import sys; from p2p_agent.data import dataset as d;"
        "d.load(d.DataSettings(data='rows.txt', partition='iid'), d.Task(2), [0], [0], 1);"
        "print(*sys.modules)"
    )
    modules = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"scipy", "rich", "p2p_agent.data.formats"} & set(modules)


def test_a_changed_file_or_setting_is_prepared_again() -> None:
    assert load_content(TABLE).features[0, 0] == 1
    assert load_content(TABLE.replace("1,0", "7,0")).features[0, 0] == 7
    assert load_content(TABLE, scaling="standard").features[0, 0] == -1


def test_of_many_that_start_together_one_builds() -> None:
    builders, start = [], threading.Barrier(15)

    def build() -> cache.Prepared:
        builders.append(threading.get_ident())
        return entry()

    def node(_: int) -> float:
        start.wait()
        return float(cache.cached("key", build).arrays["x"][-1])

    with ThreadPoolExecutor(15) as pool:
        assert list(pool.map(node, range(15))) == [999] * 15
    assert len(builders) == 1


@pytest.mark.parametrize("damage", ["emptied", "cut short", "overwritten"])
def test_a_damaged_entry_is_built_again(damage: str) -> None:
    cache.cached("key", entry)
    [path] = Path("cache").glob("*.arrays")
    sound, status = path.read_bytes(), path.stat()
    if damage == "overwritten":
        path.write_bytes(sound[:4000] + bytes(80) + sound[4080:])
    else:
        path.write_bytes(sound[:-8] if damage == "cut short" else b"")
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    np.testing.assert_array_equal(cache.cached("key", entry).arrays["x"], entry().arrays["x"])


def test_the_least_recently_used_entry_makes_room(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(limits, "MAX_CACHE_BYTES", 20_000)
    built = []

    def build() -> cache.Prepared:
        built.append(key)
        return entry()

    for key in "abacab":
        cache.cached(key, build)
    assert built == list("abcb")


@pytest.mark.parametrize("temporary", [".", "not-a-folder"])
def test_it_works_without_a_writable_home(temporary: str, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setenv("P2P_AGENT_CACHE", write("not-a-folder", "") + "/cache")
    monkeypatch.setattr(tempfile, "tempdir", temporary)
    features = load_content(TABLE).features
    assert features.tolist() == [[1], [2]] and not features.flags.writeable
    assert any(Path().glob("*/*.arrays")) == (temporary == ".")
