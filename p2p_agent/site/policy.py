"""`site.toml`: what a site's owner allows."""

import json
from pathlib import Path
from typing import Annotated, Any, Literal

import tomli_w
from pydantic import Field

from p2p_agent.files.schema import Count, Schema, after
from p2p_agent.files.toml import beside_file
from p2p_agent.privacy.settings import Privacy
from p2p_agent.quoting import suggest
from p2p_agent.settings.address import parse_address, parse_proxy
from p2p_agent.site.membership.members import Listen
from p2p_agent.user_code.references import CodeReference

FORMAT = 1
OWN_KEYS = ("sheet", "delimiter", "decimal", "encoding", "missing_values", "device", "threads")
"""The keys of `[problem]` that are the owner's to set, and never the asker's."""


def known_format(version: int, _folder: Path) -> int:
    if version != FORMAT:
        raise ValueError(f"this release reads a home of format {FORMAT}, not {version}")
    return version


def _bind(address: str, _folder: Path) -> str:
    if parse_address(address) is None:
        raise ValueError("should be tcp://HOST:PORT, or tcp://*:PORT")
    return address


def _proxy(proxy: str, _folder: Path) -> str:
    parse_proxy(proxy)
    return proxy


def _askers(askers: object, _folder: Path) -> object:
    if isinstance(askers, str) and askers != "all":
        raise ValueError('should be "all", or a list of members\' names')
    return askers


class Policy(Schema):
    format: Annotated[int, after(known_format)] = FORMAT
    data: Annotated[str, after(beside_file)] | None = None
    columns: list[str] | None = None
    modules: list[CodeReference] = []
    askers: Annotated[Literal["all"] | str | list[str], after(_askers)] = "all"
    approve_members: bool = False
    approve_requests: bool = False
    tuning: bool = False
    max_hours: Annotated[float, Field(gt=0, le=1e5)] = 24.0
    keep_results: Count = 1000
    keep_gigabytes: Annotated[float, Field(gt=0)] = 10.0
    listen: Listen | None = None
    bind: Annotated[str, after(_bind)] | None = None
    proxy: Annotated[str, after(_proxy)] | None = None
    privacy: Privacy = Privacy()
    problem: dict[str, Any] = {}

    def check(self) -> None:
        if self.bind and not self.listen:
            raise ValueError("bind needs listen, the address that the others dial")
        for key in self.problem.keys() - {*OWN_KEYS}:
            raise ValueError(f"problem.{key}: unknown key; {suggest(key, OWN_KEYS)}")

    @property
    def has_rows(self) -> bool:
        """A listed module may bring rows of its own."""
        return bool(self.data or self.modules)

    def lets_ask(self, name: str) -> bool:
        return self.askers == "all" or name.casefold() in map(str.casefold, self.askers)


_EXPLAINED = {
    "data": ("This site's rows, read afresh for each request.", "rows.csv"),
    "columns": ("The only columns that a request can use. Without this key, all.", ["age"]),
    "modules": ('The only code that a request can name, as in "nets.py:cnn".', None),
    "askers": ('Who may ask: "all", or a list of names.', None),
    "approve_members": ("Work with a new member only after `p2p-site approve`.", None),
    "approve_requests": ("Hold each request until `p2p-site approve`.", None),
    "tuning": ("Allow written schedules, small batches or few rounds. They can show rows.", None),
    "max_hours": ("An analysis is ended after so long.", None),
    "keep_results": ("The oldest results go when there are more than this,", None),
    "keep_gigabytes": ("or when they take more than this. The log stays whole.", None),
    "listen": ("Where the others dial this site. Without it, no port is open.", "tcp://HOST:7700"),
    "bind": ("What to bind, if that address is not this machine's own.", "tcp://*:7700"),
    "proxy": ("A SOCKS5 proxy to dial through.", "HOST:1080"),
}


def commented(policy: Policy) -> str:
    """A new home's file."""
    values = policy.model_dump()

    def line(key: str, example: object) -> str:
        if values[key] is None:
            return f"# {key} = {json.dumps(example)}"
        return tomli_w.dumps({key: values[key]}).rstrip()

    parts = [
        "# This site's policy. A change holds from the next request on. For listen, bind and\n"
        f"# proxy, start `p2p-site serve` again.\nformat = {FORMAT}",
        *(f"# {why}\n{line(key, example)}" for key, (why, example) in _EXPLAINED.items()),
        "# Sums are always masked, and the strictest site's thresholds hold for all.\n"
        + tomli_w.dumps({"privacy": values["privacy"]}).rstrip(),
        f"# This site's own: {', '.join(OWN_KEYS)}.\n"
        + tomli_w.dumps({"problem": values["problem"]}),
    ]
    return "\n\n".join(parts)
