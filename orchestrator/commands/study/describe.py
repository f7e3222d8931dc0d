import click

from orchestrator.commands.study._table import on_table
from orchestrator.folder import Result
from orchestrator.runs.starting import Setting
from orchestrator.study import running


@click.command("describe")
@click.option("--by", metavar="COLUMN", help="Also describe each group of this column.")
@on_table
def command(asked: running.Request, setting: Setting, by: str | None) -> Result:
    """Give counts, gaps, means and shares over all sites, and say how their columns differ."""
    return running.describe(asked, setting, by)
