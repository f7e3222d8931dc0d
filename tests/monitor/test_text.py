"""The terminal view, the plain one, and the commands around them."""

import io
import os
import pty
import signal
import subprocess
import sys
import time
import urllib.request

import pytest
from click.testing import CliRunner
from rich.console import Console

from orchestrator.commands import run, watch
from orchestrator.monitor.following import Plain
from orchestrator.monitor.reading.watcher import Watcher
from orchestrator.monitor.terminal import screen
from p2p_agent.errors import InputError, RunError
from tests.harness import topology, wait_for, write_toml
from tests.monitor.folders import HOSTILE, SHOWN, add_event, node, write_run, write_status


def watching(folder):
    watcher = Watcher(folder)
    watcher.look()
    return watcher


def drawn(folder, width=80, height=24):
    console = Console(file=io.StringIO(), width=width, height=height, color_system=None)
    watcher = watching(folder)
    watcher.events.read()
    console.print(screen(watcher, console, "http://127.0.0.1:8080/"))
    return console.file.getvalue()


@pytest.fixture
def troubled(tmp_path):
    write_run(tmp_path, 625, names={600: "north gate"})
    nodes = [
        node(range(600), "waiting", [600], stalled_s=4),
        node([600]),
        node([601], "lost"),
        node(range(602, 625)),
    ]
    write_status(tmp_path, nodes, suspects=[610], attacked=[610, 620])
    for kind in ("fault", "exited", "lost", "suspect"):
        add_event(tmp_path, kind, [601], f"{kind} " * 40)
    return tmp_path


@pytest.mark.parametrize(("width", "height"), [(80, 24), (40, 10), (200, 60)])
def test_625_agents_fit_the_screen(troubled, width, height):
    lines = drawn(troubled, width, height).splitlines()
    assert len(lines) <= height
    assert max(map(len, lines)) <= width


def test_the_troubled_come_first(troubled):
    head, _, table = drawn(troubled).partition("clipped")
    assert "agent 600 (north gate): slow, awaited for 4 s" in head
    assert "round 50 of 100" in head and "10 s left" in head
    rows = table.splitlines()[1:5]
    assert [row.split()[0] for row in rows] == ["600", "601", "610", "0"]
    assert "suspect" in rows[2] and "attacked" in rows[2]
    assert rows[3].split()[2:6] == ["waiting", "4.0", "s", "600"]


def test_stale_data_says_so(tmp_path):
    assert "STALE" not in drawn(write_run(tmp_path, updated=time.time() + 600))
    assert "STALE" in drawn(write_run(tmp_path, updated=time.time() - 600))
    assert "STALE" not in drawn(write_run(tmp_path, updated=time.time() - 600, status="finished"))


def test_markup_and_escapes_show_as_text(tmp_path, capsys):
    write_run(tmp_path, name=HOSTILE, names={1: HOSTILE})
    add_event(tmp_path, "fault", [1], HOSTILE)
    Plain(watching(tmp_path)).draw(last=True)
    for text in (drawn(tmp_path, 120), capsys.readouterr().out):
        assert "\x1b" not in text
        assert text.count(SHOWN) >= 2


def test_plain_lines_tell_progress_and_trouble_once(troubled, capsys):
    plain = Plain(watching(troubled))
    plain.draw(last=False)
    *events, progress = capsys.readouterr().out.splitlines()
    assert len(events) == 4
    assert progress.startswith("round 50 of 100") and progress.endswith("lost agent 601")
    plain.draw(last=False)
    assert "fault" not in capsys.readouterr().out


def test_a_piped_view_imports_nothing_heavy(tmp_path):
    script = (
        "import pathlib, sys; from orchestrator.commands._options import views\n"
        "with views(None)(pathlib.Path()): pass\n"
        "print({'rich', 'aiohttp', 'plotly', 'prometheus_client', 'matplotlib'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", script], cwd=write_run(tmp_path))
    assert output.startswith(b"round 50 of 100") and output.endswith(b"set()\n")


def test_a_bad_web_option_leaves_no_run_folder(tmp_path):
    path = write_toml(tmp_path / "topology.toml", topology())
    result = CliRunner().invoke(run.command, [str(path), f"--out={tmp_path}/run", "--web=x"])
    assert isinstance(result.exception, InputError) and "--web x" in str(result.exception)
    assert not (tmp_path / "run").exists()


def test_watch_refuses_what_it_cannot_follow(tmp_path):
    def failure(folder):
        return CliRunner().invoke(watch.command, [str(folder)]).exception

    assert failure(write_run(tmp_path / "run", status="finished")) is None
    assert f"did you mean {tmp_path / 'run'}?" in str(failure(tmp_path))
    assert "no such folder" in str(failure(tmp_path / "absent"))
    assert isinstance(failure(write_run(tmp_path / "run", updated=time.time() - 600)), RunError)


def test_watch_draws_on_a_terminal_and_gives_the_cursor_back(tmp_path, spawn):
    ours, theirs = pty.openpty()
    with os.fdopen(ours, "rb", buffering=0) as terminal, os.fdopen(theirs, "wb") as output:
        folder = write_run(tmp_path / "run", status="finished")
        process = spawn.orchestrator(
            "watch", folder, stdout=output, env=os.environ | {"TERM": "xterm"}
        )
        shown = b""
        while b"\x1b[?25h" not in shown:
            shown += terminal.read(2**16)
        process.finish()
    assert b"FINISHED" in shown and b"clipped" in shown


def test_watch_serves_a_finished_run_until_interrupted(tmp_path, spawn):
    process = spawn.orchestrator("watch", write_run(tmp_path / "run", status="finished"), "--web=0")
    wait_for(lambda: "until Ctrl-C" in process.output)
    with urllib.request.urlopen(process.output.split()[2] + "metrics") as response:
        assert b"p2p_round 50" in response.read()
    process.send_signal(signal.SIGINT)
    process.finish()


def test_the_screen_says_whose_messages_are_shortened(tmp_path):
    assert "shortened" not in drawn(write_run(tmp_path))
    write_run(tmp_path, shortened=[[0, 1], [2, 1], [0, 3]])
    assert "agent 1 by 0,2; agent 3 by 0" in drawn(tmp_path)
