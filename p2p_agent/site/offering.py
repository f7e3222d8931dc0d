"""The columns that a new site offers."""

from collections.abc import Mapping
from pathlib import Path

from p2p_agent.data import formats
from p2p_agent.data.formats import typed
from p2p_agent.data.screening.identifiers import identifying
from p2p_agent.data.settings import DataSettings
from p2p_agent.data.sources import identity
from p2p_agent.errors import InputError


def offer(path: Path, own: Mapping[str, str]) -> tuple[list[str] | None, list[str]]:
    """Those to offer, or None if it is no table; and those that look like names or ids."""
    identity(path)
    settings = DataSettings.model_validate({"data": str(path), "partition": "files", **own})
    try:
        table = typed.read(path, None, [], settings)
    except InputError as error:
        if "Set sheet" in str(error):
            raise InputError(str(error).replace("Set sheet to", "Give --sheet,")) from None
        if isinstance(formats.open_data(path, settings, training=False, labelled=False), tuple):
            return None, []
        raise
    mistyped, withheld = table.mistyped, []
    for name, column in table.columns.items():
        if (why := identifying(column, table.sites[""])) and (
            name not in mistyped or "header" in why
        ):
            withheld.append(name)
    return [name for name in table.columns if name not in withheld], withheld
