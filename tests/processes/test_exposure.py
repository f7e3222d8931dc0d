"""A site is told when its profile shows single rows, and the collector learns no cell."""

import stat

import numpy as np
import pandas as pd
import pytest

from p2p_agent import input_warnings
from p2p_agent.node.preview import preview
from tests.harness import wait_for, write_toml

LINEAR = {"kind": "logistic", "label": "died", "categorical": ["arm"], "ignore": ["who"]}
STUDY = {"kind": "logistic", "formula": "died ~ weight + load + arm"}
RNG = np.random.default_rng(0)


def patients(rows=60, **columns):
    usual = {
        "who": [f"Madeup {row}" for row in range(rows)],
        "weight": RNG.normal(78, 11, rows).round(1),
        "load": RNG.integers(2000, 9000, rows),
        "arm": np.resize(["a", "b", "c"], rows),
        "died": np.resize(["no", "yes"], rows),
    }
    return pd.DataFrame(usual | columns)


def peers(folder, problem, ports=(7000, 7001, 7002), **top):
    entries = [
        {"id": i, "address": f"tcp://127.0.0.1:{port}", "neighbors": sorted({0, 1, 2} - {i})}
        for i, port in enumerate(ports)
    ]
    content = {"rounds": 30, "problem": problem, "peers": entries} | top
    return write_toml(folder / "peers.toml", content)


def shown(folder, problem, frame, **top):
    input_warnings.forget()
    frame.to_csv(folder / "own.csv", index=False)
    return preview([0], peers(folder, problem, **top), folder / "own.csv")


@pytest.mark.parametrize("problem", [LINEAR, STUDY], ids=["linear", "study"])
@pytest.mark.parametrize(
    ("frame", "warning"),
    [
        (patients(2), "all that it says rests on fewer than 5 rows"),
        (patients(arm=["rare"] + ["a"] * 59), 'categories of ["arm"] that have fewer than 5'),
        (patients(load=[4321] + [0] * 59), 'the mean of ["load"]'),
        (patients(arm=[f"x{row // 2}" for row in range(60)]), '["arm"], which looks like names'),
        (patients(), None),
    ],
    ids=["site", "category", "column", "names", "control"],
)
def test_the_owner_is_told_what_shows(tmp_path, caplog, problem, frame, warning):
    assert f"rows: {len(frame)}" in shown(tmp_path, problem, frame)
    if warning is None:
        assert not caplog.text
    else:
        assert all(words in caplog.text for words in (warning, "[privacy]", "`ignore`"))


def test_with_privacy_there_is_no_profile(tmp_path, caplog):
    assert "no profile is sent" in shown(tmp_path, LINEAR, patients(2), privacy={})
    assert not caplog.text


def test_a_warning_comes_before_sending_and_its_details_stay_at_the_site(spawn):
    odd = patients(load=[4321] + [0] * 59)
    odd.loc[30, "weight"] = 81537
    for site, frame in enumerate([patients(), odd, patients()]):
        frame.to_csv(spawn.folder / f"own{site}.csv", index=False)
    ports = [spawn.port() for _ in range(3)]
    peers(spawn.folder, LINEAR, ports, collector=f"tcp://127.0.0.1:{spawn.port()}")
    printed = spawn.agent(1, "--data", "own1.csv", "--show-profile").finish()
    assert '"weight"' in printed and "listening" not in printed
    assert not (spawn.folder / "out1").exists()

    collector = spawn.orchestrator("collect", "peers.toml", "--out", "run")
    wait_for((spawn.folder / "run/status.json").exists)
    nodes = [spawn.agent(site, "--data", f"own{site}.csv") for site in range(3)]
    logs = [node.finish() for node in nodes]
    collector.finish()
    assert ["shows single rows" in log for log in logs] == [False, True, False]
    assert logs[1].index("shows single rows") < logs[1].index("listening")
    assert "own1.csv, row 32, column 'weight': 81537" in logs[1]
    told = (spawn.folder / "run/warnings.txt").read_text()
    assert "agent 1: a value is far beyond the others of its column" in told
    for name in ("warnings.txt", "events.jsonl", "summary.json"):
        text = (spawn.folder / "run" / name).read_text()
        assert not [detail for detail in ("own1.csv", "row 32", ": 81537 ") if detail in text]
    kept = spawn.folder / "out0/checkpoints/agreement.msgpack"
    assert stat.S_IMODE(kept.stat().st_mode) == 0o600
