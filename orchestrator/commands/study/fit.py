from typing import Any

import click

from orchestrator.commands.study._table import on_table
from orchestrator.folder import Result
from orchestrator.runs.starting import Setting
from orchestrator.study import running


@click.command("fit")
@click.argument("formula")
@click.option(
    "--family", metavar="NAME", help=f"{', '.join(running.FAMILIES)} [default: from the outcome]"
)
@click.option("--site-effects", is_flag=True, help="Give each site an intercept of its own.")
@click.option("--robust", is_flag=True, help="Give sandwich standard errors.")
@on_table
def command(asked: running.Request, setting: Setting, **model: Any) -> Result:
    """Give the regression table of all sites' rows, and say which sites to distrust.

    FORMULA is as in "died ~ age + arm", or "Surv(days, died) ~ age + arm".
    """
    return running.fit(asked, setting, **model)
