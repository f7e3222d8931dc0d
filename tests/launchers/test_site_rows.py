"""`deploy` gives each host its own sites' rows, and the run gives the model of the local one."""

import tomllib

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.sparse import csr_array

from orchestrator.topology.network import load_network
from p2p_agent.data.dataset import load
from p2p_agent.data.formats import read_table
from p2p_agent.data.sparse import dense
from p2p_agent.errors import InputError
from p2p_agent.settings.peers import read_peers
from tests.harness import final, in_memory, read_json, wait_for, write_toml
from tests.launchers.test_generated import deploy, files_in

SITES = ["Bern", "Oslo", "Riga"]
LINEAR = {
    "kind": "logistic",
    "label": "ill",
    "ignore": ["who"],
    "categorical": ["ward"],
    "scaling": "standard",
    "missing": "mean",
    "intercept": True,
    "holdout": 0.2,
}
STUDY = {"kind": "logistic", "formula": "ill ~ dose + age + ward"}
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "txt.gz": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=","),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=2),
    "parquet": lambda frame, path: (
        frame.astype({"who": "category", "dose": "float32"})
        .rename_axis("line")
        .to_parquet(path, compression=None)
    ),
}


def visits():
    """Oslo's doses alone could be thousands, and Riga's weights are in grams."""
    rng, rows = np.random.default_rng(0), np.arange(240)
    site = rows % 3
    frame = pd.DataFrame(
        {
            "site": np.array(SITES)[site],
            "who": [f"{SITES[row % 3]}-person-{row % 60}" for row in rows],
            "ward": np.where(site == 0, rng.choice(["007", "x"], 240), rng.choice(["x", "y"], 240)),
            "dose": np.where(site == 1, 1.125 + rng.integers(3, size=240), rng.uniform(1, 4, 240)),
            "age": np.where(rows % 17, rng.integers(20, 80, 240), np.nan),
            "weight": rng.normal(75, 9, 240).round() * np.where(site == 2, 1000, 1),
            "ill": rng.random(240) < 0.4,
        }
    )
    frame.loc[5, ["site", "who"]] = None, "Nowhere-person"
    return frame


def project(folder, problem=LINEAR, ending="csv", agents=3, **top):
    WRITERS[ending](visits(), folder / f"visits.{ending}")
    keys = {"data": f"visits.{ending}", "partition": "column", "partition_column": "site"}
    graph = {"kind": "complete", "agents": agents}
    content = {"rounds": 40, "graph": graph, "problem": keys | problem} | top
    return write_toml(folder / "net.toml", content)


def on_hosts(source, hosts="a,b,c"):
    deploy("hosts", source, "--hosts", hosts, "--out", out := source.with_name("out"))
    return out


def sites_in(folder):
    """Whose people are named anywhere in a folder, as bytes or as cells."""
    text = "".join(path.read_text("latin-1") for path in folder.rglob("*") if path.is_file())
    for table in map(read_table, folder.glob("files/visits*")):
        text += "".join(table.text(table.require("who")))
    return [site for site in [*SITES, "Nowhere"] if f"{site}-person" in text]


def assert_same_rows(source, out, hosts="abc"):
    problem = load_network(source, {}).topology.problem
    agents = [*range(len(hosts))]
    whole = load(problem, problem.task, agents, agents, 0)
    for agent, host in enumerate(hosts):
        own = load(read_peers(out / host / "peers.toml").problem, problem.task, agents, [agent], 0)
        for key in ("counts", "classes", "spellings", "text_labels", "fitted"):
            assert getattr(own, key) == getattr(whole, key)
        assert np.array_equal(dense(own.features), dense(whole.features[whole.shards[agent]]))
        assert np.array_equal(own.targets, whole.targets[whole.shards[agent]])


@pytest.mark.parametrize("ending", WRITERS)
def test_each_host_gets_its_own_rows_and_prepares_them_as_before(tmp_path, capsys, ending):
    out = on_hosts(source := project(tmp_path, ending=ending))
    assert {path.name: sites_in(path) for path in out.iterdir()} == {
        "a": ["Bern"],
        "b": ["Oslo"],
        "c": ["Riga"],
        "collector": [],
    }
    assert_same_rows(source, out)
    assert "will differ" not in capsys.readouterr().out


def test_control_rows_that_no_column_splits_go_to_all_and_the_command_says_so(tmp_path, capsys):
    out = on_hosts(project(tmp_path, LINEAR | {"partition": "iid"}))
    assert sites_in(out / "a") == sites_in(out / "collector") == [*SITES, "Nowhere"]
    assert f"Every host gets all rows of {tmp_path / 'visits.csv'}" in capsys.readouterr().out


def test_test_rows_go_to_every_host_and_the_command_says_so(tmp_path, capsys):
    visits()[:9].to_csv(tmp_path / "test.csv", index=False)
    problem = {key: LINEAR[key] for key in LINEAR if key != "holdout"} | {"test_data": "test.csv"}
    out = on_hosts(source := project(tmp_path, problem, "txt.gz"))
    assert files_in(out / "b/files") == {"test.csv", "visits-1.csv"}
    assert f"Every host gets all rows of {tmp_path / 'test.csv'}" in capsys.readouterr().out
    assert_same_rows(source, out)


def test_an_agent_may_have_several_sites_or_the_site_of_its_name(tmp_path):
    out = on_hosts(source := project(tmp_path, LINEAR | {"outliers": "keep"}, agents=2), "a,b")
    assert [sites_in(out / host) for host in "ab"] == [["Bern", "Riga"], ["Oslo"]]
    assert_same_rows(source, out, "ab")

    (named := tmp_path / "named").mkdir()
    (named / "graph.txt").write_text("Riga Oslo")
    out = on_hosts(source := project(named, graph={"kind": "file", "path": "graph.txt"}), "a,b")
    names = read_peers(out / "a/peers.toml").names
    assert [sites_in(out / host) for host in "ab"] == [[names[0]], [names[1]]]
    assert_same_rows(source, out, "ab")


@pytest.mark.parametrize("sparse", [False, True])
def test_arrays_are_split_too(tmp_path, sparse):
    frame = visits().dropna()
    matrix = csr_array(x := frame[["dose", "age"]].to_numpy())
    parts = {f"x_{part}": getattr(matrix, part) for part in ("data", "indices", "indptr", "shape")}
    arrays = (parts if sparse else {"x": x}) | {"site": frame.site.to_numpy(str), "y": frame.ill}
    np.savez(tmp_path / "rows.npz", **arrays)
    out = on_hosts(source := project(tmp_path, {"kind": "logistic", "data": "rows.npz"}))
    assert {*np.load(out / "b/files/rows-1.npz")["site"]} == {"Oslo"}
    assert_same_rows(source, out)


def test_names_taken_for_categories_stay_out_of_the_peers_file(tmp_path, capsys):
    out = on_hosts(project(tmp_path, LINEAR | {"ignore": [], "categorical": ["who", "ward"]}))
    assert (sites_in(out / "a"), sites_in(out / "collector")) == (["Bern"], [])
    assert '["who"] looks like names or ids' in capsys.readouterr().out


def test_with_privacy_nothing_is_pinned_and_shared_rows_are_refused(tmp_path):
    out = on_hosts(source := project(tmp_path, privacy={}))
    problem = tomllib.loads((out / "a/peers.toml").read_text())["problem"]
    assert problem["partition"] == "files" and not {"pinned", "classes"} & {*problem}

    deploy("compose", source, "--out", out := tmp_path / "compose")
    services = yaml.safe_load((out / "docker-compose.yml").read_text())["services"]
    assert [mount["source"] for mount in services["agent-1"]["volumes"][2:]] == [
        "rows/visits-1.csv"
    ]
    assert "visits" not in str(services["collector"])

    source = project(tmp_path, LINEAR | {"partition": "iid"}, privacy={})
    with pytest.raises(InputError, match="privacy"):
        deploy("hosts", source, "--hosts", "a,b,c", "--out", tmp_path / "refused")


def test_compose_says_that_every_container_gets_the_table(tmp_path, capsys):
    deploy("compose", project(tmp_path), "--out", tmp_path / "out")
    assert "Every container gets all rows of" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("problem", "ending", "result", "top"),
    [
        (LINEAR, "csv", None, {}),
        (STUDY, "csv", "coefficients.csv", {"privacy": {}}),
        (STUDY, "txt.gz", "coefficients.csv", {}),
        ({"kind": "describe", "by": "ill"}, "parquet", "describe.csv", {}),
    ],
    ids=["linear", "private", "study", "describe"],
)
def test_the_deployed_run_gives_the_local_result(spawn, problem, ending, result, top):
    source = project(spawn.folder, problem, ending, **top)
    *hosts, collector = (f"127.0.0.1:{spawn.port()}" for _ in range(4))
    out = spawn.folder / "out"
    deploy("hosts", source, "--hosts", ",".join(hosts), "--collector", collector, "--out", out)
    own = ["--key", "secret.key", "--out", "run"]
    started = [spawn.orchestrator("collect", "peers.toml", *own, cwd=out / "collector")]
    wait_for(((run := out / "collector/run") / "status.json").exists)
    for agent, host in enumerate(hosts):
        folder = out / host.replace(":", "+")
        assert sites_in(folder) == [SITES[agent]]
        started.append(spawn("p2p-agent", "--id", agent, "--peers", "peers.toml", *own, cwd=folder))
    for process in started:
        process.finish()
    assert read_json(run / "summary.json")["status"] == "finished"
    if result is None:
        assert np.array_equal(final(run), in_memory(load_network(source, {})).x)
        assert (run / "model.json").exists()
    else:
        spawn.orchestrator("run", source, "--nodes", 1, "--out", "local").finish()
        tables = (pd.read_csv(folder / result) for folder in (run, spawn.folder / "local"))
        pd.testing.assert_frame_equal(*tables, rtol=1e-9)
