"""`compare`: its cells, what it keeps of them, its files, and its workers."""

import csv
import os
import signal
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import psutil
import pytest

import orchestrator
from orchestrator.experiments.heatmap import heatmap
from orchestrator.experiments.plan import Choices, parse_sweep, plan
from orchestrator.experiments.presets import KINDS, ON_DATA
from orchestrator.experiments.simulation import CellResult
from orchestrator.experiments.store import Store
from orchestrator.experiments.table import as_csv, summarize, tabulate
from orchestrator.topology.network import load_network
from p2p_agent.algorithms.algorithm import RULES
from p2p_agent.errors import InputError
from tests.harness import wait_for, write_toml
from tests.networks import ALGORITHMS, ATTACKS, PROBLEMS, content

CONSTANT = [ATTACKS["constant"] | {"count": 2}]
SMALL = "compare t.toml --out out --jobs 1 --algorithms clip-vrg,dsgd --attacks none,non-finite"


@pytest.fixture
def planned(tmp_path):
    def cells(topology, changes=None, sweep=None, seeds=1, **choices):
        path = write_toml(tmp_path / "t.toml", topology)
        choices = Choices(seeds=seeds, sweep=sweep and parse_sweep(sweep), **choices)
        return plan(path, changes or {}, choices, Store(tmp_path))

    return cells


def rows(folder="out"):
    with Path(folder, "cells.csv").open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("problem", ["sensing", "python"])
def test_with_no_flags_every_algorithm_meets_every_attack_that_applies(planned, problem):
    cells = planned(content(problem), seeds=2)
    attacks = ["none", *(kind for kind in KINDS if problem != "python" or kind not in ON_DATA)]
    expected = {(rule, attack, seed) for rule in RULES for attack in attacks for seed in (0, 1)}
    assert {(c.algorithm, c.attack, c.topology.seed) for c in cells} == expected
    assert len({cell.key for cell in cells}) == len(cells)


def test_the_files_settings_are_used_where_it_has_them(planned):
    baselines = [ALGORITHMS["dsgd"], ALGORITHMS["dsgd"] | {"offset": 9}]
    topology = content(attacks=[ATTACKS["constant"] | {"agents": [3]}], baselines=baselines)
    cells = planned(topology, {"attacks.0.value": 8, "algorithm.offset": 2})
    found = {(cell.algorithm, cell.attack): cell.topology for cell in cells}
    offsets = [found[name, "none"].algorithm.offset for name in ("clip-vrg", "dsgd", "dsgd-2")]
    assert offsets == [2, 1, 9]
    assert found["median", "constant"].attacks[0].value == 8
    assert found["median", "decoy"].attacks[0].agents == [3]


def test_several_attacks_are_also_tried_together(planned):
    topology = content(attacks=[*CONSTANT, ATTACKS["python"] | {"count": 1}])
    attacks = {cell.attack: cell.topology.attacks for cell in planned(topology)}
    assert [attack.kind for attack in attacks["combined"]] == ["constant", "python"]
    assert attacks["python"][0].count == attacks["stuck"][0].count == 3


def test_presets_follow_the_problems_scale(planned):
    def preset(size):
        problem = {"kind": "sensing", "low": size, "high": size, "noise_variance": 0}
        found = {(c.algorithm, c.attack): c.topology for c in planned(content(problem))}
        constant, decoy = (found["dsgd", kind].attacks[0] for kind in ("constant", "decoy"))
        radius = found["clipped-gossip", "none"].algorithm.radius
        return np.array([constant.value, decoy.point, radius])

    assert preset(1)[:2].tolist() == [20, -1]
    assert preset(1000) == pytest.approx(1000 * preset(1))


def test_a_swept_key_goes_only_where_it_exists(planned):
    topology, both = content(attacks=CONSTANT), ["clip-vrg", "dsgd"]
    cells = planned(topology, sweep="algorithm.clip.scale=1,2", algorithms=both)
    assert [cell.topology.algorithm.clip.scale for cell in cells[::2]] == [1, 2]
    assert cells[1].key == cells[3].key
    cells = planned(topology, sweep="attacks.0.fraction=0.1,0.5", attacks=["none", "decoy"])
    assert len({cell.key for cell in cells}) == 3 * len(RULES)


def test_no_sweep_is_silently_ignored(planned):
    topology = content(attacks=[*CONSTANT, {"kind": "stuck", "count": 1}])
    cells = planned(topology, sweep="attacks.1.kind=gaussian,non-finite", algorithms=["dsgd"])
    assert [cell.topology.attacks[1].kind for cell in cells] == ["gaussian", "non-finite"]
    with pytest.raises(InputError, match="name it with --algorithms"):
        parse_sweep("baselines.0.step.scale=1,2")


@pytest.mark.parametrize(
    ("text", "values"),
    [("k=1, 2.5,1", [1, 2.5]), ("k=iid,shared", ["iid", "shared"]), ("k=[1,2],[3]", [[1, 2], [3]])],
)
def test_sweep_values(text, values):
    assert parse_sweep(text).values == values


@pytest.mark.parametrize("name", ["rows.csv", "graph.txt", "attack.py", "helper.py", "option.txt"])
def test_a_changed_file_changes_the_key(planned, tmp_path, name):
    texts = {"rows.csv": "a,label\n1,0\n2,1\n", "graph.txt": "0 1\n"}
    for file, text in (dict.fromkeys(["attack.py", "helper.py", "option.txt"], "") | texts).items():
        (tmp_path / file).write_text(text)
    attack = {"kind": "python", "attack": "attack.py:f", "options": {"a": "option.txt"}, "count": 1}
    graph = {"kind": "file", "path": "graph.txt"}
    topology = content({"kind": "logistic", "data": "rows.csv"}, attacks=[attack], graph=graph)

    def key(**changes):
        return planned(topology, changes, algorithms=["dsgd"], attacks=["python"])[0].key

    before = key()
    assert key(name="other", sample_every=3) == before != key(rounds=13)
    (tmp_path / name).write_text(texts.get(name, "").replace("1\n", "2\n") or "#")
    assert key() != before


def test_a_changed_part_of_a_parquet_folder_changes_the_key(planned, tmp_path):
    (tmp_path / "parts").mkdir()
    topology, keys = content({"kind": "logistic", "data": "parts"}), set()
    for value in (2, 3):
        pd.DataFrame({"a": [1, value], "label": [0, 1]}).to_parquet(tmp_path / "parts/0.parquet")
        keys.add(planned(topology, {}, algorithms=["dsgd"], attacks=["none"])[0].key)
    assert len(keys) == 2


def test_the_optimum_is_found_once_and_again_if_its_file_is_damaged(tmp_path, monkeypatch):
    made = [load_network(content("softmax", seed=seed), {}) for seed in (0, 1)]
    optimum = Store(tmp_path).evaluator(made[0]).optimum
    (path,) = tmp_path.glob("optimum-*")
    path.write_bytes(path.read_bytes()[:-8])
    assert (Store(tmp_path).evaluator(made[0]).optimum == optimum).all()
    monkeypatch.delattr("scipy.optimize.minimize")
    assert (Store(tmp_path).evaluator(made[1]).optimum == optimum).all()


def test_a_comparison_is_written_kept_and_has_a_real_runs_bits(cli):
    write_toml(Path("t.toml"), content("logistic", baselines=[ALGORITHMS["dsgd"]]))
    assert "0 already done, 8 to compute" in cli(f"{SMALL} --seeds 2")
    first = rows()
    diverged = {(r["algorithm"], r["attack"]) for r in first if r["status"] != "finished"}
    assert diverged == {("dsgd", "non-finite")}
    assert "| diverged |" in Path("out/table.md").read_text()
    assert "diverged" in ElementTree.parse("out/heatmap.svg").getroot().itertext()
    assert "8 already done, 0 to compute" in cli(f"{SMALL} --seeds 2")
    assert rows() == first

    cell = first[5]
    assert (cell["algorithm"], cell["attack"], cell["seed"]) == ("clip-vrg", "non-finite", "1")
    final = orchestrator.run(Path("out", cell["topology"]), nodes=1).summary["final"]
    assert final == {name: float(cell[name]) for name in final}


@pytest.mark.slow
def test_damaged_and_fresh_cells_are_computed_again(cli):
    write_toml(Path("t.toml"), content())
    cli(f"{SMALL} --seeds 1")
    first = rows()
    Path("out", first[0]["topology"]).with_suffix(".json").write_text("{")
    assert "3 already done, 1 to compute" in cli(f"{SMALL} --seeds 1")
    assert "0 already done, 4 to compute" in cli(f"{SMALL} --seeds 1 --fresh --jobs 2")
    assert rows() == first


MOODY = """
import os, time

def make(agent, rng, mood):
    print("noise on the worker's output")
    if mood == "crash":
        os._exit(7)
    if mood == "hang":
        open("hanging", "w").close()
        time.sleep(600)
    return {"fine": lambda x, g, t: g, "raise": lambda x, g, t: 1 / 0}[mood]
"""


def moody(folder, moods):
    (folder / "moody.py").write_text(MOODY)
    attack = {"kind": "python", "attack": "moody.py:make", "count": 1}
    write_toml(folder / "t.toml", content(attacks=[attack]))
    flags = "--out out --seeds 1 --jobs 1 --algorithms clip-vrg"
    return f"compare t.toml {flags} --sweep attacks.0.options.mood={moods}"


def test_a_failed_cell_is_shown_and_the_others_go_on(cli, tmp_path):
    printed = cli(moody(tmp_path, "crash,unknown,raise,fine"), code=1)
    assert [row["status"] for row in rows()] == ["failed", "failed", "finished", "finished"]
    notes = [row["note"] for row in rows()]
    assert "KeyError: 'unknown'" in notes[1]
    assert not notes[3]
    assert "exit code 7" in printed
    assert "ZeroDivisionError" in printed
    assert len([*Path("out/cells").glob("*.json")]) == 2


@pytest.mark.parametrize(
    ("number", "code"),
    [pytest.param(signal.SIGINT, 130, marks=pytest.mark.slow), (signal.SIGKILL, -signal.SIGKILL)],
)
def test_a_stopped_comparison_leaves_no_worker_and_keeps_its_cells(
    spawn, cli, tmp_path, number, code
):
    parent = spawn.orchestrator(*moody(tmp_path, "fine,hang").split())
    wait_for((tmp_path / "hanging").exists)
    (worker,) = psutil.Process(parent.pid).children()

    def gone():
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    spawn.callback(lambda: gone() or worker.kill())
    os.killpg(parent.pid, number)
    parent.finish(code)
    wait_for(gone)
    assert "1 already done, 0 to compute" in cli(moody(tmp_path, "fine"))


def test_an_entry_tells_the_spread_or_what_went_wrong():
    one, three = (CellResult("finished", {"m": value}) for value in (1.0, 3.0))
    assert summarize([one, three], "m").text == "2 ±71%"
    assert summarize([one, CellResult("diverged")], "m").text == "diverged 1/2"
    assert summarize([CellResult("failed")], "m").text == "failed"
    assert summarize([one], "other").text == "n/a"


def test_users_text_stays_text(planned):
    cells = planned(content(), sweep="name='=1+1','<b>|'", algorithms=["dsgd"])
    outcomes = {cells[0].key: CellResult("failed", note="@SUM(A1)")}
    first, second = csv.DictReader(as_csv(cells, outcomes, "name").splitlines())
    assert (first["name"], first["note"], second["name"]) == ("'=1+1", "'@SUM(A1)", "<b>|")
    table = tabulate(cells, outcomes, "name", None)
    assert "constant, <b>|" in ElementTree.fromstring(heatmap(table)).itertext()
    assert r"\|" in table.markdown()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--algorithms medain", "did you mean 'median'"),
        ("--attacks stelth", "did you mean 'stealth'"),
        ("--attacks label-flip", "keeps its data to itself"),
        ("--sweep rounds", "KEY=V1,V2"),
        ("--sweep seed=1,2", "--seeds"),
        ("--sweep attacks.0.fractoin=0.1", "did you mean 'fraction'"),
        ("--sweep attacks.0.count=1,7", "asks for 7 agents"),
        ("--sweep rounds=5,0", "rounds"),
        ("--seeds 9999", "over the limit of 10,000"),
        ("--out t.toml", "cannot write there"),
    ],
)
def test_bad_input_is_refused_before_any_cell_runs(cli, flags, words):
    write_toml(Path("t.toml"), content(PROBLEMS["python"], attacks=CONSTANT))
    assert words in cli(f"compare t.toml {flags}", code=2)
    assert not [*Path().rglob("*.json")]
