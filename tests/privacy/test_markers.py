"""Names and values are planted at one site, and looked for in all that gets to anyone else."""

import re
import zlib
from contextlib import suppress

import msgpack
import numpy as np
import pytest
from scipy.stats import chisquare

from benchmarks.studies.made_up import distances, hospitals, pooled, problem
from p2p_agent.protocol.wire import VERSION
from tests.harness import read_json
from tests.privacy.owners import NETWORK, Owners

VALUES = bytes([0x93, VERSION, 0])  # how such a message begins
NAME, LEVEL, VALUE, STRAY = "Zebulon Quarrington", "morbus-marker-x", 4321.987, 81500.25
FRAME = hospitals(5, [200, 150, 250, 180])
SITES = [rows.drop(columns="site").reset_index(drop=True) for _, rows in FRAME.groupby("site")]


def planted(with_names):
    """Site 1 has one patient with a viral load, a weight in grams, and maybe a rare diagnosis."""
    sites = [rows[["died", "arm", "age", "bmi"]].copy() for rows in SITES]
    for agent, rows in enumerate(sites):
        rows["load"] = np.where((rows.index % 2 == 0) & (agent != 1), 3000.0 + 17 * rows.index, 0)
        if with_names:
            rows["patient"] = [f"Made Up {agent}-{row}" for row in rows.index]
            rows["diagnosis"] = np.array(["asthma", "copd", "flu"])[rows.index % 3]
    sites[1].loc[7, "load"], sites[1].loc[30, "bmi"] = VALUE, STRAY
    if with_names:
        sites[1].loc[7, ["patient", "diagnosis"]] = NAME, LEVEL
    return sites


def markers_in(data):
    """As text, as a float of either width at any offset, and as a logarithm."""
    found = {word for word in (NAME, LEVEL, "rows-of-1") if word.encode() in data}
    written = [float(text) for text in re.findall(rb"\d{1,9}\.\d{2,}", data)]
    numbers = [np.array(written)]
    for kind in ("<f8", ">f8"):
        numbers += [
            np.frombuffer(data[at : at + (len(data) - at) // 8 * 8], kind) for at in range(8)
        ]
    with np.errstate(all="ignore"):
        for value in (VALUE, STRAY):
            wanted = [value, np.log(value)]
            if any((np.abs(some / one - 1) < 1e-9).any() for some in numbers for one in wanted):
                found.add(value)
    return found


def outside(owners):
    """Every message, and every file but site 1's own."""
    folder, frames = owners.spawn.folder, owners.frames()
    files = [p for name in ("run", "out0", "out2", "out3") for p in (folder / name).rglob("*")]
    inflated = []
    for frame in frames:
        for match in re.finditer(b"\x78\x01", frame):
            with suppress(zlib.error):
                inflated.append(zlib.decompress(frame[match.start() :]))
    assert len(frames) > 10 and files
    return b"\n".join([*frames, *inflated, *(p.read_bytes() for p in files if p.is_file())])


PROBLEMS = {
    "study": problem("logistic", "died ~ arm + age + bmi + load"),
    "describe": {"kind": "describe"},
    "linear": {"kind": "logistic", "label": "died", "categorical": ["arm"], "scaling": "standard"},
}


@pytest.mark.parametrize("kind", PROBLEMS)
@pytest.mark.parametrize("privacy", [{}, None], ids=["private", "control"])
def test_no_marker_leaves_its_site(kind, privacy, spawn):
    rounds = 1 if kind == "describe" else 150
    sites = planted(with_names=kind == "describe")
    owners = Owners(spawn, sites, PROBLEMS[kind], tapped=True, privacy=privacy, rounds=rounds)
    logs = [node.finish() for node in owners.start_all()]
    heard = "".join([logs[0], *logs[2:], owners.collector.finish()]).encode()
    found = markers_in(outside(owners) + heard)
    if privacy is None:
        assert VALUE in found and (LEVEL in found or kind != "describe")
    else:
        assert found == set()
        assert kind == "describe" or "81500.25" in logs[1] + owners.log(1)  # its owner is told


def test_a_refusal_names_the_term_to_all_and_the_level_only_to_its_owner(spawn):
    study = problem("logistic", "died ~ age + diagnosis")
    owners = Owners(spawn, planted(with_names=True), study, tapped=True)
    logs = [node.finish(2) for node in owners.start_all()]
    assert all("diagnosis has a level" in log and "merge levels" in log for log in logs)
    assert [LEVEL in log for log in logs] == [False, True, False, False]
    assert "diagnosis has a level" in owners.collector.finish(1)
    assert markers_in(outside(owners)) == set()


def test_a_site_with_a_bad_cell_tells_its_owner_and_the_others_go_on(spawn):
    sites = [rows.astype({"age": object}) for rows in SITES]
    sites[1].loc[7, "age"] = NAME
    owners = Owners(spawn, sites, problem("logistic"), tapped=True)
    nodes = owners.start_all()
    assert NAME in nodes.pop(1).finish(2)
    assert all("Absent: agent 1" in node.finish() for node in nodes)
    owners.collector.finish()
    assert markers_in(outside(owners)) == set()
    assert "its owner has the cause" in (spawn.folder / "run/events.jsonl").read_text()


def is_noise(shares):
    """Its bytes are uniform, and so are their differences from the last share's of that length."""
    last, changes = {}, []
    for share in (np.frombuffer(data, np.uint8) for data in shares):
        changes += [share - last[len(share)]] if len(share) in last else []
        last[len(share)] = share
    samples = np.frombuffer(b"".join(shares), np.uint8), np.concatenate(changes)
    return all(chisquare(np.bincount(some, minlength=256)).pvalue > 1e-6 for some in samples)


def test_a_sites_messages_are_noise_across_a_dropout_and_a_resume(spawn):
    study, network = problem("logistic"), NETWORK | {"min_round_s": 0.04}
    owners = Owners(spawn, SITES, study, tapped=True, network=network)
    nodes = owners.start_all()
    owners.wait_for_round(1, 15)
    nodes[3].kill()
    owners.wait_for_round(1, 60)
    for node in nodes[:3]:
        node.kill()
    for node in owners.start_all("--resume"):
        assert "resumed at round" in node.finish()
    assert max(distances(owners.table(3), pooled(FRAME, study))) < 1e-5
    assert read_json(spawn.folder / "out1/summary.json")["status"] == "degraded"

    said = owners.texts(1)
    shares = [text["data"] for text in said if "faulty" in text]
    assert len({text["key"] for text in said if "key" in text}) >= 3, "a key for each roll call"
    assert len(shares) > 170 and len({*shares}) == len(shares) and is_noise(shares)
    clear = [text for text in said if "texts" in text]
    assert not re.search(rb"[2-9]|\d\d", msgpack.packb([[*t["texts"].values()] for t in clear]))


def test_control_without_masks_they_are_not(spawn):
    owners = Owners(spawn, SITES, problem("logistic"), tapped=True, privacy=None)
    [node.finish() for node in owners.start_all()]
    values = [frame[32:] for frame in owners.frames() if frame.startswith(VALUES)]
    assert len(values) > 170 and not is_noise(values)
