"""What a member gets from a standing network, on real processes."""

import signal
import subprocess
import sys

import pandas as pd
import psutil
import pytest

import orchestrator
from benchmarks.studies.made_up import FORMULAS
from tests.harness import read_json, wait_for, wait_for_round, write_toml
from tests.site.asking import (
    FORMULA,
    FRAME,
    QUICK,
    ask,
    is_pooled_table,
    standings,
    start,
    used,
    workers,
)

ALL = {"h00", "h01", "h02", "h03"}


def latest(network, name):
    return max(network.home(name).results.iterdir(), key=lambda path: path.stat().st_mtime)


def test_a_site_that_only_dials_gets_the_pooled_table_and_every_site_keeps_it(network):
    asked = ask(network, "h03", "fit", FORMULA)
    assert used(asked.out) == ALL and is_pooled_table(asked.out)
    assert "with h00, h01, h02, h03" in asked.output and "of 150" in asked.output
    assert orchestrator.load(asked.out).status == "finished"
    assert (asked.out / "report.html").exists()
    table = (asked.out / "coefficients.csv").read_text()
    for name in ALL:
        assert (latest(network, name) / "coefficients.csv").read_text() == table
        log = network.site("log", name)
        assert f"Asked by h03: the logistic regression {FORMULA}" in log
        assert "Sent under masks" in log
    listening = {
        name
        for name, process in network.serving.items()
        if any(c.status == "LISTEN" for c in psutil.Process(process.pid).net_connections("tcp"))
    }
    assert listening == {"h00", "h01"}
    wait_for(lambda: not workers(network) and not [*network.folder.glob("*/scratch/*")])
    assert "ask again" in network.run("p2p-orchestrator", "resume", asked.out, code=2)


def test_two_analyses_at_once_both_finish(network):
    first = start(network, "h00", "fit", FORMULAS["gaussian"], *QUICK)
    second = orchestrator.fit(
        FORMULAS["cox"],
        home=network.folder / "h02",
        out=network.folder / "cox",
        changes={"rounds": 30},
        quiet=True,
    )
    first.finish()
    assert is_pooled_table(first.out, formula=FORMULAS["gaussian"], family="gaussian")
    assert is_pooled_table(second.folder, formula=FORMULAS["cox"], family="cox")
    assert used(first.out) == used(second.folder) == ALL


def test_a_description_has_only_offered_columns_of_the_files_as_they_are_now(network):
    for name in ALL:
        rows = pd.read_csv(path := network.folder / f"rows-of-{name}.csv")
        rows.assign(age=rows.age + 100, added=rows.bmi * 2).to_csv(path, index=False)
    lines = pd.read_csv(ask(network, "h01", "describe").out / "describe.csv", index_col="variable")
    assert lines.loc["age", "mean"] == pytest.approx(FRAME[FRAME.site.isin(ALL)].age.mean() + 100)
    assert "added" not in lines.index
    for name in ALL:
        network.set_policy(name, columns=["added"])
    lines = pd.read_csv(ask(network, "h01", "describe").out / "describe.csv")
    assert [*lines.variable] == ["added"]


def test_a_topology_runs_on_the_offered_columns(network):
    for name in ALL:
        network.set_policy(name, columns=["died", "age", "bmi"])
    problem = {"kind": "logistic", "label": "died", "scaling": "standard", "intercept": True}
    own = {"data": "rows-of-h02.csv", "partition": "iid"}
    content = {"rounds": 40, "graph": {"kind": "ring", "agents": 9}, "problem": problem | own}
    write_toml(network.folder / "linear.toml", content)
    asked = ask(network, "h02", "run", "linear.toml", "--on", "network")
    assert "Not sent: graph, problem.partition" in asked.output and used(asked.out) == ALL
    assert len(orchestrator.load(asked.out).model.predict(FRAME[["age", "bmi"]])) == len(FRAME)


def test_the_result_says_who_declined_and_why_and_a_fault_stays_with_its_owner(network):
    network.set_policy("h01", askers=["h00"])
    asked = ask(network, "h03", "fit", FORMULA, *QUICK)
    assert used(asked.out) == ALL - {"h01"} and is_pooled_table(asked.out)
    why = "It declined: its owner does not let h03 ask."
    assert f"Absent: h01. {why}" in asked.output
    assert standings(latest(network, "h02"))["h01"]["evidence"] == why
    assert why in (asked.out / "report.html").read_text()

    (network.folder / "rows-of-h02.csv").unlink()
    asked = ask(network, "h00", "describe")
    assert used(asked.out) == ALL - {"h02"} and "its owner has the cause" in asked.output
    assert "rows-of-h02" not in asked.output and "rows-of-h02.csv: no such file" in network.log(
        "h02"
    )


def test_the_asker_hears_what_kind_of_doubt_a_file_raises_and_its_owner_where(network):
    rows = pd.read_csv(path := network.folder / "rows-of-h01.csv").astype({"bmi": object})
    rows.loc[5, "bmi"] = "unknown"
    total = rows.select_dtypes("number").sum().to_frame().T
    pd.concat([rows, total]).to_csv(path, index=False)
    asked = ask(network, "h03", "describe")
    assert "Warning: in the file of h01, a row looks like a total" in asked.output
    assert "'bmi' is text with too many values, or numbers with a word among" in asked.output
    assert "unknown" not in asked.output and "rows-of" not in asked.output
    assert "row 162: holds the sums" in network.log("h01") and "'unknown'" in network.log("h01")
    asked = ask(network, "h01", "fit", "died ~ bmi", *QUICK)
    assert "This site has withdrawn" in asked.output and "'unknown' is not a number" in asked.output
    assert standings(asked.out)["h01"]["evidence"].startswith("It withdrew")
    assert not any(b"'unknown'" in file.read_bytes() for file in asked.out.iterdir())


def test_a_site_that_wants_more_company_declines_and_the_rest_go_on(network):
    network.set_policy("h00", privacy={"min_sites": 5})
    asked = ask(network, "h03", "describe")
    assert used(asked.out) == ALL - {"h00"} and "only among 5 sites or more" in asked.output


def test_a_misspelt_column_gets_one_quick_message_and_no_folder(network):
    asked = ask(network, "h03", "fit", "died ~ agee", code=2)
    assert asked.output.count("does not offer the column 'agee' (did you mean 'age'?)") == 1
    assert not asked.out.exists()
    asked = ask(network, "h03", "fit", "visits ~ age", code=2)
    assert "--family" in asked.output


def test_a_request_waits_for_an_owner_who_approves_each(network):
    network.set_policy("h02", approve_requests=True)
    asked = ask(network, "h03", "describe", "--wait", 0)
    assert used(asked.out) == ALL - {"h02"} and "has yet to approve the request" in asked.output
    code, words = network.site("approve", "h02").split(maxsplit=1)
    assert words.startswith('h03 asks: {"name": "describe"')
    assert "Asked by" not in network.log("h02").rpartition("Request from")[2], "no row is read"
    asking = start(network, "h03", "describe")
    wait_for(lambda: "Waiting up to 120 s for h02" in asking.output)
    network.site("approve", "h02", code)
    asking.finish()
    assert used(asking.out) == ALL
    assert "h02" not in used(ask(network, "h03", "describe", "--wait", 0).out), "for one use"

    network.site("approve", "h02", code)
    network.set_policy("h00", askers=[]), network.set_policy("h01", askers=[])
    ask(network, "h03", "describe", code=2)
    network.set_policy("h00", askers="all")
    assert "h02" in used(ask(network, "h03", "describe").out), "only a start uses it up"


def test_the_asker_hears_of_the_owners_time_limit(network):
    for name in ALL:
        network.set_policy(name, max_hours=0.003)
    asked = ask(network, "h03", "fit", FORMULA, "--set", "rounds=1000000", code=None)
    assert asked.returncode and "after 0.003 hours, its owner's limit" in asked.output


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_ending_the_command_ends_the_analysis_everywhere(network, number):
    asking = start(network, "h02", "fit", FORMULA, "--set", "rounds=1000000")
    wait_for_round(asking.out, 5)
    assert len(workers(network)) == 4
    asking.send_signal(number)
    asking.finish(130 if number == signal.SIGINT else -9)
    wait_for(lambda: not workers(network), 20)
    assert all("as h02 has ended the analysis" in network.log(name) for name in ALL)
    if number == signal.SIGINT:
        assert read_json(asking.out / "summary.json")["status"] == "interrupted"


def test_a_killed_worker_costs_its_site_one_analysis(network):
    slow = "--set", "network.min_round_s=0.05", "--set", "network.silence_timeout_s=3"
    asking = start(network, "h02", "fit", FORMULA, "--set", "rounds=60", *slow)
    wait_for_round(asking.out, 5)
    [worker] = psutil.Process(network.serving["h00"].pid).children()
    worker.kill()
    assert "Absent: h00" in asking.finish() and is_pooled_table(asking.out)
    assert used(ask(network, "h02", "describe").out) == ALL
    assert "its worker was killed by signal 9" in network.log("h00")


def test_only_so_many_results_are_kept(network):
    network.set_policy("h01", keep_results=1)
    for _ in range(2):
        ask(network, "h01", "describe")
    wait_for(lambda: len([*network.home("h01").results.iterdir()]) == 1)
    assert (latest(network, "h01") / "describe.csv").exists()
    assert len([*network.home("h00").results.iterdir()]) > 1


def test_serve_loads_nothing_heavy():
    code = "import sys, p2p_agent.site.command, p2p_agent.site.serve; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "zmq" in loaded.split() and not {"numpy", "pandas", "pyarrow"} & {*loaded.split()}
