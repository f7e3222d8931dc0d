"""A field on real processes."""

import csv
import signal

import numpy as np

import orchestrator
from benchmarks.field import follow, network_of, synthetic
from orchestrator.topology.network import write_peers
from p2p_agent.errors import InputError
from p2p_agent.problems.catalog import load_model
from p2p_agent.problems.field.history import History
from tests.harness import read_json, wait_for, write_toml

TOPOLOGY = {
    "graph": {"kind": "positions", "path": "places.csv"},
    "problem": {"kind": "field", "data": "readings.csv"},
}


def expected(folder, places, values):
    """Write the field's files, and run it in memory."""
    (memory := folder / "memory").mkdir()
    follow(network := network_of(folder, places, values), memory)
    return network, History(memory)


def times_in(folder):
    try:
        track = History(folder)
    except InputError:
        return 0
    return np.isfinite(track.fits()).all(axis=(0, 1)).sum() * (len(track.sensors) == 6)


def test_nodes_with_only_their_own_readings_give_the_same_bits_to_a_collector(tmp_path, spawn):
    places, values = synthetic(3, 12)
    values[:5, 1] = values[7, 0] = np.nan
    network, track = expected(tmp_path, places, values)
    lines = (tmp_path / "readings.csv").read_text().splitlines()
    (tmp_path / "readings.csv").unlink()
    *addresses, collector = (f"tcp://127.0.0.1:{spawn.port()}" for _ in range(4))
    write_peers(
        tmp_path / "peers.toml", network.peers([[0], [1], [2]], addresses, collector=collector)
    )
    processes = [spawn.orchestrator("collect", "peers.toml", "--out", "run")]
    wait_for((tmp_path / "run/status.json").exists)
    for agent in range(3):
        own = [line.partition(",")[2] for line in lines if line.startswith(f"s{agent},")]
        (tmp_path / f"{agent}.csv").write_text("\n".join(["time,value", *reversed(own)]))
        processes.append(spawn.agent(agent, "--data", f"{agent}.csv"))
    for process in processes:
        process.finish()

    np.testing.assert_array_equal(History(tmp_path / "run").fits(), track.fits())
    assert load_model(tmp_path / "out1").times == track.labels == [*map(str, range(12))]
    spawn.orchestrator("predict", "run/model.json", "places.csv", "--out", "p.csv").finish()
    rows = [*csv.DictReader((tmp_path / "p.csv").read_text().splitlines())]
    assert [*rows[0]] == ["sensor", "x", "y", "height", "time", "prediction"]
    assert [(row["sensor"], row["time"]) for row in rows[11:13]] == [("s0", "11"), ("s1", "0")]
    predicted = orchestrator.load(tmp_path / "run").model.predict(places)
    assert [float(row["prediction"]) for row in rows] == predicted.ravel().tolist()


def test_a_growing_file_is_followed_across_a_stop_and_past_a_dead_sensor(tmp_path, spawn):
    places, values = synthetic(6, 12)
    values[9:, 5] = np.nan
    _, track = expected(tmp_path, places, values)
    path, run = tmp_path / "readings.csv", tmp_path / "run"
    lines = path.read_text().splitlines(keepends=True)

    def grow(first, last):
        with path.open("a") as file:
            file.writelines(lines[1 + 6 * first : 1 + 6 * last])

    path.write_text(lines[0])
    problem = TOPOLOGY["problem"] | {"follow": True, "patience_s": 2}
    write_toml(tmp_path / "t.toml", TOPOLOGY | {"problem": problem})
    process = spawn.orchestrator("run", "t.toml", "--out", run, "--nodes", 2)
    for first, last in [(0, 3), (3, 5)]:
        grow(first, last)
        wait_for(lambda last=last: times_in(run) == last)
    process.send_signal(signal.SIGINT)
    process.finish(130)
    assert read_json(run / "summary.json")["field"]["last"] == "4"
    assert load_model(run).predict(places).shape == (6, 5)

    with path.open("a") as file:
        file.write("s0,1000000,3\n")  # a sensor whose clock has jumped must not take the rest along
    grow(5, 12)
    process = spawn.orchestrator("resume", run)
    wait_for(lambda: times_in(run) == 12)
    process.send_signal(signal.SIGINT)
    process.finish(130)
    np.testing.assert_array_equal(History(run).fits(), track.fits())
