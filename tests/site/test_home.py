"""A home's files: bad input, other formats, and kills."""

import os
import shutil
import stat
import sys

import pytest

from p2p_agent.errors import InputError
from p2p_agent.site import command
from p2p_agent.site.analyses import approvals
from p2p_agent.site.home import Home
from p2p_agent.site.membership.invitations import Invitations
from tests.harness import ROOT
from tests.site.asking import FRAME

LISTEN = "--listen", "tcp://127.0.0.1:7700"


def site(*words):
    command.group([*map(str, words)], standalone_mode=False)


@pytest.fixture
def home(tmp_path):
    rows = FRAME.head(60).drop(columns="site").assign(patient_name=[f"P {n}" for n in range(60)])
    rows.to_csv(tmp_path / "rows.csv", index=False)
    site("create", tmp_path / "home", "--name", 'St "Å"', "--data", tmp_path / "rows.csv", *LISTEN)
    return Home.open(tmp_path / "home")


def test_a_new_home_is_private_and_offers_no_names(home):
    site("invite", home.folder, "--name", "b")
    assert home.policy().columns == [*FRAME.columns[1:]] and home.policy().privacy.min_count == 5
    for path in [home.folder, *home.folder.iterdir()]:
        assert not stat.S_IMODE(path.stat().st_mode) & 0o077
    with pytest.raises(InputError, match="home already"):
        site("create", home.folder, "--name", "again")


@pytest.mark.parametrize(
    ("options", "why"),
    [
        (["--name", "a\x1b[2J"], "--name: should be"),
        (["--name", "a", "--data", "absent.csv"], "absent.csv: no such file"),
        (["--name", "a", "--listen", "7700"], "--listen: should be tcp://HOST:PORT"),
        (["--name", "a", "--listen", "tcp://0.0.0.0:7700"], "that the others dial"),
        (["--name", "a", "--proxy", "me:secret@there"], "--proxy: should be a SOCKS5"),
    ],
)
def test_bad_options_leave_nothing(tmp_path, options, why):
    with pytest.raises(InputError, match=why) as error:
        site("create", tmp_path / "home", *options)
    assert not (tmp_path / "home").exists() and "secret" not in str(error.value)


@pytest.mark.parametrize(
    ("name", "old", "new", "why"),
    [
        ("site.toml", "format = 1", "format = 2", "line 3: format: .* format 1, not 2"),
        ("site.toml", "askers =", "askerz =", "did you mean 'askers'"),
        ("site.toml", '"all"\n', '"b"\n', "askers: should be"),
        ("site.toml", "min_sites = 3", "min_sites = 2", "privacy.min_sites"),
        ("members.json", '"format": 1', '"format": 2', "format 1, not 2"),
        ("members.json", "St ", "Mt ", "wrongly signed"),
        ("secret.key", '"seed": "', '"seed": "x', "damaged"),
        ("secret.key", '"format": 1', '"format": 2', "format 1, not 2"),
    ],
)
def test_a_fault_in_a_file_is_named(home, name, old, new, why):
    (path := home.folder / name).write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=f"{name}.*{why}"):
        (opened := Home.open(home.folder)).policy(), opened.members(), opened.identity


def killed_at(line, *words):
    """Run a command, and die on the spot before its nth line of file handling. Return if it did."""
    if not (pid := os.fork()):
        left = [line]

        def trace(frame, event, _):
            if not frame.f_code.co_filename.endswith(("home.py", "atomic.py")):
                return None
            left[0] -= event == "line"
            return trace if left[0] else os._exit(9)

        try:
            sys.settrace(trace)
            site(*words)
        finally:
            os._exit(0)
    return os.waitpid(pid, 0)[1] != 0


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_home_survives_a_kill_at_any_line(tmp_path):
    line, outcomes = 0, set()
    while killed_at(line := line + 1, "create", tmp_path / str(line), "--name", "a", *LISTEN):
        if not (whole := Home(tmp_path / str(line)).list_file.exists()):
            site("create", tmp_path / str(line), "--name", "a", *LISTEN)
        home = Home.open(tmp_path / str(line))
        assert [*home.members().current] == [home.identity.key] and home.policy().listen
        outcomes.add(whole)
    assert outcomes == {False, True}

    line, outcomes = 0, set()
    while True:
        folder = shutil.copytree(STORED, tmp_path / f"remove-{(line := line + 1)}")
        if not killed_at(line, "remove", folder, "Corby"):
            break
        outcomes.add(len(Home.open(folder).members().current))
    assert outcomes == {2, 3}


STORED = ROOT / "tests/stored/home-1"


def test_a_home_of_format_1_opens(tmp_path):
    home = Home.open(shutil.copytree(STORED, tmp_path / "home"))
    members = home.members()
    listed = [(m.name, m.admin, m.data, bool(m.listen)) for m in members.current.values()]
    assert listed == [
        ("Ashford", True, True, True),
        ("Bexley", True, False, False),
        ("Corby", False, False, False),
    ]
    assert members.called(home.identity.key) == "Ashford"
    assert any(members.is_removed(key) for key in members.by_link.values())
    assert home.policy().columns == ["died", "age"] and home.policy().approve_members
    assert "Filey" in {one.name for one in home.read(Invitations).open.values()}
    assert approvals.waiting(home) == []
