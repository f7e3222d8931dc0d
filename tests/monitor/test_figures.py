"""The `report` and `paper` commands."""

import subprocess
import sys

import pytest
from click.testing import CliRunner

from orchestrator.commands import paper, report
from orchestrator.monitor.reading.overlay import read_runs
from p2p_agent.errors import InputError
from tests.monitor.folders import HOSTILE, write_run


def invoke(command, *arguments):
    return CliRunner().invoke(command.command, [*map(str, arguments)], catch_exceptions=False)


def test_labels_tell_runs_apart_and_baselines_come_along(tmp_path):
    first, second = write_run(tmp_path / "a" / "run"), write_run(tmp_path / "b" / "run")
    write_run(first / "baseline-1-dsgd", algorithm="dsgd")
    assert [run.label for run in read_runs([first, second, first])] == [
        "trial, clip-vrg (a/run)",
        "trial, dsgd",
        "trial, clip-vrg (b/run)",
    ]


@pytest.mark.slow
def test_a_figure_comes_in_three_formats_and_takes_names_as_text(tmp_path):
    marks = {"png": b"\x89PNG", "pdf": b"%PDF", "svg": b"<?xml"}
    outs = [f"--out={tmp_path}/new/figure.{ending}" for ending in marks]
    invoke(report, write_run(tmp_path / "run", name=HOSTILE), *outs)
    for ending, mark in marks.items():
        assert (tmp_path / "new" / f"figure.{ending}").read_bytes().startswith(mark)
    assert "<img" not in (tmp_path / "new" / "figure.svg").read_text()


def test_without_matplotlib_only_figures_are_refused(tmp_path):
    script = (
        "import sys; sys.modules['matplotlib'] = None; import orchestrator.__main__ as m; m.main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, "report", ".", "--out=r.html", "--out=r.png"],
        cwd=write_run(tmp_path),
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stdout) == (2, "Wrote r.html\n")
    assert done.stderr == "error: figures need matplotlib: pip install 'p2p-agent[figures]'\n"


def test_bad_input_is_named(tmp_path):
    folder = write_run(tmp_path / "run")
    for arguments, message in [
        ([report, folder, "--out=r.doc"], "should end in one of .html"),
        ([report, folder, f"--out={folder}/status.json/r.html"], "cannot write there"),
        ([report, tmp_path], "not a run folder"),
        ([paper, "--only=gird"], "grid"),
    ]:
        with pytest.raises(InputError, match=message):
            invoke(*arguments)


@pytest.mark.slow
def test_paper_keeps_what_it_can_and_repeats_nothing(tmp_path, spawn):
    common = ["paper", "--out=paper", "--nodes=1", "--only=grid"]
    first = spawn.orchestrator(*common, "--rounds=3").finish()
    assert first.count("finished") == 4 and "largest error / 625" in first
    (tmp_path / "paper" / "grid.png").unlink()

    # The grid has no data, and is kept from before; CIFAR-10's is missing.
    missing = ["--only=cifar-10", "--set=problem.data=absent.npz"]
    again = spawn.orchestrator(*common, "--rounds=3", *missing).finish(2)
    assert again.count("kept from before") == 4
    assert "error: cifar-10:" in again and "absent.npz" in again
    assert (tmp_path / "paper" / "grid.png").exists()

    assert "choose another --out" in spawn.orchestrator(*common, "--rounds=4").finish(2)
