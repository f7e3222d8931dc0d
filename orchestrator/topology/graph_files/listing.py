"""A graph as its file states it, whatever the format."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field

from p2p_agent.limits import MAX_AGENTS, MAX_EDGES

NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
COLOR = re.compile(r"\x1b\[[\d;]*m")  # in text that was copied from a terminal


class Refused(Exception):
    """A mistake in the file; `read_graph` adds the path."""


@dataclass
class Listing:
    names: dict[str, str] = field(default_factory=dict)  # by node; empty if it has none
    edges: list[tuple[str, str]] = field(default_factory=list)
    one_way: set[tuple[str, str]] = field(default_factory=set)
    weighted: bool = False
    doubts: list[str] = field(default_factory=list)  # warnings, worded like a `Refused`

    def node(self, node: object, name: object = None) -> None:
        if (key := str(node).strip()) in self.names:
            raise Refused(f": node {key!r} is listed twice")
        self.names[key] = "" if name is None else " ".join(str(name).split())

    def edge(self, source: object, target: object, directed: bool, weight: object = None) -> None:
        pair = self._listed(str(source).strip()), self._listed(str(target).strip())
        for end in pair:
            if end not in self.names:
                raise Refused(f": an edge ends at {end!r}, which is not among the nodes")
        self.edges.append(pair)
        if directed:
            self.one_way.add(pair)
        self.weighted |= weight not in (None, "", 1, "1", "1.0")

    def _listed(self, node: str) -> str:
        """An accent may be a character of its own in one place, and not in another."""
        if node in self.names:
            return node
        forms = (unicodedata.normalize(form, node) for form in ("NFC", "NFD"))
        return next((one for one in forms if one in self.names), node)


def check_size(nodes: int, listed_edges: int) -> None:
    if nodes > MAX_AGENTS:
        raise Refused(f": more nodes than the limit of {MAX_AGENTS:,} agents")
    if listed_edges > MAX_EDGES:
        raise Refused(f": more edges than the limit of {MAX_EDGES:,}")


def as_id(node: str) -> int | None:
    """Spreadsheets and numpy write the id 3 as 3.0 or 3.000e+00."""
    if not NUMBER.fullmatch(node) or re.fullmatch(r"\d+[.,]\d{3}", node):
        return None
    value = float(node.replace(",", "."))
    return int(value) if value.is_integer() and 0 <= value < 2**31 else None


def own_ids(nodes: Iterable[str]) -> dict[str, int]:
    """The id that each node spells, or nothing unless all spell one and no two the same."""
    spelt = {node: as_id(node) for node in nodes}
    ids = {node: number for node, number in spelt.items() if number is not None}
    return ids if len(set(ids.values())) == len(spelt) else {}
