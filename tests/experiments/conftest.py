import shlex
import sys

import pytest

from orchestrator.commands._group import group
from p2p_agent.node.process import exit_after


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd):
    """Run `p2p-orchestrator` in this process and the test's folder; return all that it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))  # importing a user's file adds its folder

    def call(line, code=0):
        with pytest.raises(SystemExit) as ended:
            exit_after(lambda: group(shlex.split(line), standalone_mode=False, obj=0.0))
        printed = "".join(capfd.readouterr())
        assert ended.value.code == code, printed
        return printed

    return call
