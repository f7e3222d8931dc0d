"""From a table and a question to a topology, and its run."""

import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from orchestrator import inputs
from orchestrator.folder import Result, check_unused, new_folder
from orchestrator.monitor.following import following
from orchestrator.runs import starting
from orchestrator.topology.file import read_topology
from orchestrator.topology.graphs import graph_for
from p2p_agent import input_warnings
from p2p_agent.errors import InputError, RunError
from p2p_agent.files.atomic import replacing
from p2p_agent.files.toml import validate
from p2p_agent.machine import cores
from p2p_agent.problems.catalog import Study
from p2p_agent.quoting import suggest

ROUNDS = 150  # enough for a model to try the sites by; the table does not depend on it
FAMILIES = Study.kinds_by_title
# A private node prepares its own rows, where another finds them in the cache.
_PRIVATE = ("p2p_agent.node.private.node", "p2p_agent.data.formats.typed", "scipy.sparse")


class Request(NamedTuple):
    data: Any
    site: str | None
    out: Path | None
    nodes: int | None
    changes: Mapping[str, Any]
    private: bool = False


def progress(folder: Path) -> AbstractContextManager[object]:
    return following(folder, None, own_run=True)


def fit(
    asked: Request, setting: starting.Setting, formula: str, family: str | None, **options: bool
) -> Result:
    _check_place(asked, setting)
    with setting.early([*_PRIVATE, "formulaic"] if asked.private else ()) as ready:
        return _fit(asked, ready, formula, family, **options)


def _fit(
    asked: Request, setting: starting.Setting, formula: str, family: str | None, **options: bool
) -> Result:
    if family is not None and family not in FAMILIES:
        raise InputError(f"unknown family {family!r:.60}; {suggest(str(family), FAMILIES)}")
    problem: dict[str, Any] = {
        "kind": FAMILIES[family or "logistic"],
        "formula": formula,
        **options,
    }
    if not setting.on_network:
        columns = validate(Study, problem, Path("fit")).columns  # a bad one need not wait for rows
    elif not family:
        del problem["kind"]  # the sites tell it from their outcomes
    if hasattr(frame := asked.data, "select_dtypes"):
        problem["levels"] = _levels(frame, columns)
        if {*columns, asked.site} <= {*frame.columns}:  # the run folder keeps a copy
            asked = asked._replace(data=frame[[*dict.fromkeys([*columns, asked.site])]])
    draft = {"name": "fit", "rounds": ROUNDS, "problem": problem}
    result = _run(asked, setting, draft, lambda own: {} if family else {"kind": own.likely_kind()})
    if (result.folder / "coefficients.csv").exists():
        from orchestrator.monitor.reading.overlay import read_runs
        from orchestrator.monitor.report import report

        with replacing(result.folder / "report.html") as file:
            file.write(report(read_runs([result.folder])).encode())
    return result


def describe(asked: Request, setting: starting.Setting, by: str | None) -> Result:
    idle = {"rounds": 1, "algorithm": {"kind": "dsgd", "step": 1}}
    draft = {"name": "describe", "problem": {"kind": "describe", "by": by}, **idle}
    _check_place(asked, setting)
    with setting.early(_PRIVATE if asked.private else ()) as ready:
        return _run(asked, ready, draft)


def _check_place(asked: Request, setting: starting.Setting) -> None:
    given = {"--data": asked.data, "--site": asked.site, "--nodes": asked.nodes}
    if not setting.on_network and (asked.data is None or asked.site is None):
        raise InputError("give --data FILE and --site COLUMN, or a standing network's --home")
    if setting.on_network and (idle := [key for key, one in given.items() if one is not None]):
        raise InputError(f"{idle[0]} does not go with --home: each member has its own file")


def finished(result: Result) -> Result:
    if not result.summary.get("model"):
        why = result.summary.get("reason", f"the run's status is {result.status}")
        raise RunError(f"there is no table: {why}; see {result.folder}")
    return result


def _levels(frame: Any, columns: Any) -> dict[str, list[Any]]:
    """The order of pandas' categories says which is the reference, as it does for statsmodels."""
    categorical = (
        frame[[name for name in columns if name in frame]].dropna().select_dtypes("category")
    )
    own = {
        name: categorical[name].cat.remove_unused_categories()
        for name in columns
        if name in categorical
    }
    return {
        name: [
            word if isinstance(word, str | int | float) else str(word)
            for word in cells.cat.categories.tolist()
        ]
        for name, cells in own.items()
    }


@contextmanager
def _folder(out: Path | None, name: str) -> Iterator[Path]:
    """A question that has no answer leaves no folder, so that the corrected one can take it."""
    folder, ours = out or new_folder(name), out is None
    with suppress(OSError):  # it is there already, or starting will say what is wrong
        folder.mkdir(parents=True)
        ours = True
    check_unused(folder)
    try:
        yield folder
    except InputError:
        if ours:
            shutil.rmtree(folder, ignore_errors=True)
        raise
    finally:
        with suppress(OSError):  # unless it is empty
            if ours:
                folder.rmdir()


def _run(
    asked: Request,
    setting: starting.Setting,
    draft: dict[str, Any],
    settle: Callable[[Any], dict[str, Any]] = lambda _: {},
) -> Result:
    """`settle` gives further keys of the problem, once its table can be read."""
    if setting.on_network:
        from orchestrator.network.running import ask

        problem_keys = {key: one for key, one in draft["problem"].items() if one is not None}
        with _folder(asked.out, draft["name"]) as folder:
            return ask(draft | {"problem": problem_keys}, asked.changes, folder, setting)
    data = Path(asked.data) if isinstance(asked.data, str) else asked.data
    where = {"data": data, "partition": "column", "partition_column": asked.site}
    draft = draft | {"graph": graph_for(1), "problem": draft["problem"] | where}
    draft |= {"privacy": {}} if asked.private else {}
    with (
        _folder(asked.out, draft["name"]) as folder,
        inputs.written(draft, asked.changes, folder) as (source, changes, _),
    ):
        assert isinstance(source, dict)
        with input_warnings.held_back():  # starting says them
            own = {key: value for key, value in changes.items() if key.startswith("problem")}
            problem: Any = read_topology(source, own).problem
        sites = len(problem.site_values())
        source |= {"graph": graph_for(sites), "problem": source["problem"] | settle(problem)}
        nodes = min(sites, cores()) if asked.nodes is None else asked.nodes
        return starting.start(source, changes, folder, nodes, setting)
