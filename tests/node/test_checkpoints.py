import shutil
import zlib

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from p2p_agent.arrays import DOUBLE, SINGLE
from p2p_agent.errors import InputError
from p2p_agent.node import checkpoints
from p2p_agent.node.checkpoints import Checkpoint, Checkpoints, Corrupt
from tests.protocol.test_messages import anything, fuzz

SOUND = checkpoints.encode(Checkpoint(10, {"graph": "g"}, {"values": np.eye(2)}))
HEADER = len(b"p2p-agent checkpoint\n")


def sealed(content):
    body = msgpack.packb(content)
    return SOUND[:HEADER] + zlib.crc32(body).to_bytes(4, "little") + body


def filled(folder, *steps):
    store = Checkpoints(folder, {"graph": "g"}, interval=10)
    for step in steps:
        store.write(step, {"values": np.full((1, 2), float(step))})
        store.wait()
    return store


def test_three_periodic_ones_and_the_newest_are_kept(tmp_path):
    assert filled(tmp_path, 10, 13, 20).starts() == [0, 10, 20]
    store = filled(tmp_path, 30, 40, 42, 47)
    assert store.starts() == [20, 30, 40, 47]
    assert store.read(47)["values"].tolist() == [[47, 47]]


def test_a_folder_that_is_removed_in_mid_run_is_made_again(tmp_path):
    store = filled(tmp_path / "held", 10)
    shutil.rmtree(store.folder)
    store.write(20, {"values": np.ones((1, 2))})
    store.wait()
    assert store.starts() == [0, 20]


def test_a_torn_one_falls_back_to_the_one_before(tmp_path):
    store = filled(tmp_path, 10, 20)
    newest = max(tmp_path.iterdir())
    newest.write_bytes(newest.read_bytes()[:-5])
    assert max(store.starts()) == 10 and store.corrupt == [newest]


def test_another_runs_are_refused_by_name(tmp_path):
    filled(tmp_path, 10)
    with pytest.raises(InputError, match="differs in graph"):
        Checkpoints(tmp_path, {"graph": "other"}, interval=10).starts()


def test_a_later_format_is_refused_and_not_taken_for_damage():
    with pytest.raises(InputError, match="format 3"):
        checkpoints.decode(sealed({"format": 3}))


def test_every_flipped_byte_and_every_truncation_is_noticed():
    assert checkpoints.decode(SOUND).steps == 10
    for index in range(len(SOUND)):
        for damaged in (
            SOUND[:index],
            SOUND[:index] + bytes([SOUND[index] ^ 1]) + SOUND[index + 1 :],
        ):
            with pytest.raises(Corrupt):
                checkpoints.decode(damaged)


@fuzz
@given(st.sampled_from(["steps", "identity", "arrays", "shape", "raw"]), anything)
def test_fuzz_any_content_under_a_valid_checksum(part, value):
    array = {"shape": [1], "raw": bytes(8)} | {part: value}
    content = {
        "format": 1,
        "steps": 1,
        "identity": {},
        "arrays": {"a": [array["shape"], array["raw"]]},
    }
    try:
        snapshot = checkpoints.decode(sealed(content | {part: value})).snapshot
    except Corrupt:
        return
    assert all(array.dtype in (SINGLE, DOUBLE) and array.size <= 3 for array in snapshot.values())
