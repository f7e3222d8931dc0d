"""What import-linter cannot hold of the design."""

import ast
import re
from collections import Counter

import pytest

from p2p_agent.problems.catalog import KINDS
from tests.harness import ROOT

SOURCES = [*(ROOT / "p2p_agent").rglob("*.py"), *(ROOT / "orchestrator").rglob("*.py")]
CLASSES = {base.__name__ for kind in KINDS.values() for base in kind.__mro__ if "Kind" in str(base)}


def asking(source):
    """The lines that test a problem's class, or compare anything with its kind."""

    def is_kind(node):
        return re.fullmatch(r"(\w+\.)*(problem|model|settings)\.kind", ast.unparse(node))

    lines = []
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Compare(left=left, comparators=others) if "problem" in ast.unparse(node):
                names = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
                if names & KINDS.keys() or any(map(is_kind, [left, *others])):
                    lines.append(node.lineno)
            case ast.Match(subject=subject) if "problem" in ast.unparse(subject):
                lines.append(node.lineno)
            case ast.Call(func=ast.Name(id="isinstance"), args=[_, classes]):
                if CLASSES.intersection(re.findall(r"\w+", ast.unparse(classes))):
                    lines.append(node.lineno)
    return lines


def test_outside_the_problems_no_line_asks_for_the_kind():
    outside = [path for path in SOURCES if ROOT / "p2p_agent/problems" not in path.parents]
    assert {path: lines for path in outside if (lines := asking(path.read_text()))} == {}


@pytest.mark.parametrize(
    "line",
    [
        'peers.problem.kind == "field"',
        'problem["kind"] in ("torch", "python")',
        "problem.kind != other",
        "isinstance(table, RowsKind | None)",
        "match peers.problem:\n case _: pass",
    ],
)
def test_control_such_a_line_is_found(line):
    assert asking(line) == [1]


def test_a_family_of_linear_model_lives_in_one_file():
    assert [path.name for path in SOURCES if "poisson" in path.read_text().lower()] == [
        "families.py"
    ]


def test_no_folder_has_over_12_modules():
    modules = Counter(path.parent for path in SOURCES if not path.name.startswith("_"))
    assert [folder for folder, count in modules.items() if count > 12] == []
