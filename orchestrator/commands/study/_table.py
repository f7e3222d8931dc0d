"""The options and the ending that `fit` and `describe` share."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click

from orchestrator.commands import _options as options
from orchestrator.folder import Result
from orchestrator.runs import outcome_text
from orchestrator.runs.starting import Setting
from orchestrator.study.result import in_words
from orchestrator.study.running import Request


def on_table(command: Callable[..., Result]) -> Callable[..., int]:
    """The command gets a `Request` and a `Setting`."""

    @click.option("--data", type=options.PATH, metavar="FILE", help="The table.")
    @click.option("--site", metavar="COLUMN", help="It says whose row it is.")
    @click.option("--sheet", metavar="NAME", help="The sheet to read, if the table is a workbook.")
    @click.option("--private", is_flag=True, help="Rehearse with masked sums and thresholds.")
    @options.out
    @click.option("--nodes", type=int, metavar="N", help="Processes [default: one for each core].")
    @options.assignments
    @options.placed
    @wraps(command)
    def run(
        setting: Setting,
        data: Path | None,
        site: str | None,
        sheet: str | None,
        private: bool,
        out: Path | None,
        nodes: int | None,
        assignments: tuple[str, ...],
        **rest: Any,
    ) -> int:
        changes = options.changes(assignments) | ({"problem.sheet": sheet} if sheet else {})
        result = command(Request(data, site, out, nodes, changes, private), setting, **rest)
        answered = result.summary.get("model")
        click.echo(f"\n{in_words(result)}" if answered else outcome_text.describe(result))
        return outcome_text.exit_code(result) or int(not answered)

    return run
