"""Which modules users' code gets, and where its errors are placed."""

import statistics
import sys

import numpy as np
import pytest

from p2p_agent.problems.oracle import Block
from p2p_agent.user_code.functions import UserFunctions
from p2p_agent.user_code.references import with_companions


@pytest.fixture
def ask(tmp_path, monkeypatch):
    """Write files, and call the function that a reference makes: gives its answer and its fault."""
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.chdir(tmp_path)
    before = set(sys.modules)

    def call(reference, files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        reference = f"{tmp_path}/{reference}" if ".py:" in reference else reference
        functions = UserFunctions(reference, {}, 60, Block({0: []}, [0], 0).streams())
        fault = functions.call(0, 0, [], out := np.empty(1))
        return out[0], fault

    yield call
    for name in sys.modules.keys() - before:
        if str(tmp_path) in str(sys.modules[name].__spec__):
            del sys.modules[name]


@pytest.mark.parametrize(
    ("statement", "files"),
    [
        ("from config import N", {"config.py": "N = {}"}),
        ("import config; N = config.N", {"config.py": "from deep import N", "deep.py": "N = {}"}),
        ("import lib.a; N = lib.a.N", {"lib/__init__.py": "", "lib/a.py": "N = {}"}),
        ("from lib.a import N", {"lib/a.py": "from lib.b import N", "lib/b.py": "N = {}"}),
        ("from lib import N", {"lib/__init__.py": "from .a import N", "lib/a.py": "N = {}"}),
        ("from statistics import N", {"statistics.py": "N = {}"}),
    ],
)
def test_each_folder_gets_the_modules_beside_it_even_in_a_late_import(ask, statement, files):
    model = f"def make(agent_id, rng):\n  def f():\n    {statement}\n    return [N]\n  return f"
    for folder, number in [("oracle", 2), ("attack", -49)]:
        own = {f"{folder}/{name}": text.format(number) for name, text in files.items()}
        assert ask(f"{folder}/model.py:make", own | {f"{folder}/model.py": model}) == (number, None)
    assert ask("oracle/model.py:make", {}) == (2, None)
    assert __import__("statistics") is statistics


def test_a_module_in_the_working_directory_gets_the_modules_there(ask):
    model = "import config\nmake = lambda agent_id, rng: lambda: [config.N]"
    assert ask("a/model.py:make", {"a/model.py": model, "a/config.py": "N = 1"}) == (1, None)
    assert ask("nearby:make", {"nearby.py": model, "config.py": "N = 2"}) == (2, None)


def test_a_library_is_not_hidden_by_the_file_that_imports_it_or_by_a_plain_folder(ask):
    model = "import numpy, statistics\nmake = lambda *_: lambda: numpy.r_[statistics.mean([1])]"
    assert ask("statistics.py:make", {"statistics.py": model, "numpy/notes.txt": ""}) == (1, None)


@pytest.mark.parametrize(("reference", "helper"), [("m.py:make", "one"), ("m:make", "two")])
def test_an_error_in_a_library_is_placed_at_the_users_line_and_traced_once(
    ask, capsys, reference, helper
):
    files = {
        "m.py": f"from {helper} import solve\nmake = lambda agent_id, rng: lambda: solve()",
        f"{helper}.py": "import numpy as np\ndef solve():\n  np.linalg.inv(np.zeros((2, 2)))",
    }
    for _ in range(2):
        assert ask(reference, files) == (0, f"LinAlgError: Singular matrix ({helper}.py, line 3)")
    log = capsys.readouterr().err
    assert log.count('m.py", line 2') == 1 and "_linalg.py" in log and "user.py" not in log


def test_a_run_folder_named_like_an_import_is_no_companion(tmp_path):
    (script := tmp_path / "net.py").write_text("import torch")
    (tmp_path / "torch/model-code").mkdir(parents=True)
    (tmp_path / "torch/model-code/net.py").write_text("import torch")
    assert with_companions(script) == [script]
