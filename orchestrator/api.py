"""The Python API. These calls block and use no event loop, so they also work inside one."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from orchestrator import inputs
from orchestrator.folder import Result, load
from orchestrator.runs import starting
from orchestrator.runs.outcome_text import exit_code
from orchestrator.runs.supervisor import no_views
from orchestrator.study import running
from orchestrator.study.result import Study
from p2p_agent.errors import InputError, RunError
from p2p_agent.problems.catalog import load_model

__all__ = [
    "InputError",
    "Result",
    "RunError",
    "Study",
    "fit",
    "load",
    "load_model",
    "resume",
    "run",
]

log = logging.getLogger(__name__)


def run(
    topology: str | Path | Mapping[str, Any],
    *,
    out: str | Path | None = None,
    nodes: int | None = None,
    transport: Literal["ipc", "tcp"] = "ipc",
    changes: Mapping[str, Any] | None = None,
) -> Result:
    """Run a topology file, or a dict of the same shape, on real processes.

    `changes` are as for `--set`: `{"algorithm.kind": "dsgd", "rounds": 500}`. Data may be a
    DataFrame or arrays, of which the run folder keeps a copy. An interrupt checkpoints the run
    before it raises `KeyboardInterrupt`.
    """
    source = topology if isinstance(topology, Mapping) else Path(topology)
    setting = starting.Setting(transport)
    with inputs.written(source, changes or {}, None if out is None else Path(out)) as given:
        result = starting.start(*given, inputs.plain(nodes), setting)
    return _ended(result, setting)


def fit(
    formula: str,
    data: Any = None,
    site: str | None = None,
    *,
    home: str | Path | None = None,
    family: str | None = None,
    site_effects: bool = False,
    robust: bool = False,
    private: bool = False,
    out: str | Path | None = None,
    nodes: int | None = None,
    changes: Mapping[str, Any] | None = None,
    quiet: bool = False,
) -> Study:
    """Fit a regression to a file or a DataFrame, in which the column `site` says whose row it is.

    With a site's `home` in their place, it asks that site's standing network. Unless it is `quiet`,
    it prints its progress and the table.
    """
    setting = starting.Setting(views=no_views if quiet else running.progress)
    if home is not None:
        setting = replace(setting, home=Path(home), say=str if quiet else print)
    folder = None if out is None else Path(out)
    asked = running.Request(data, site, folder, inputs.plain(nodes), changes or {}, private)
    result = running.fit(asked, setting, formula, family, site_effects=site_effects, robust=robust)
    study = Study(**vars(running.finished(_ended(result, setting))))
    if not quiet:
        print(study)
    return study


def resume(folder: str | Path, *, rounds: int | None = None) -> Result:
    """Go on with a run from its checkpoints, to a new total of `rounds` if given."""
    setting = starting.Setting()
    return _ended(starting.resume(Path(folder), inputs.plain(rounds), setting), setting)


def _ended(result: Result, setting: starting.Setting) -> Result:
    if exit_code(result) == 130 and setting.on_network:
        raise KeyboardInterrupt("the analysis has been ended at every site")
    if exit_code(result) == 130:
        raise KeyboardInterrupt(f"go on with orchestrator.resume({str(result.folder)!r})")
    if setting.interrupted.is_set():  # too late to stop the run, but it must stop the caller
        raise KeyboardInterrupt(f"the run had ended: orchestrator.load({str(result.folder)!r})")
    for advice in result.summary.get("advice", ()):
        log.warning("%s", advice)
    return result
