"""What nodes compare when they meet, and what a node compares with its checkpoints.

Every key counts, unless its table gives it a `Scope`. So a new key is compared from the start.
"""

import json
from collections.abc import Mapping

import numpy as np

from p2p_agent.engine import Engine
from p2p_agent.files.schema import Schema, Scope, digest
from p2p_agent.settings.migrations import BEFORE, later_terms
from p2p_agent.settings.peers import Peers

_SHOWN = 60  # characters of a value
_LUMPED = "problem settings"  # in checkpoints of format 1, which hold a digest for a whole table
_UNLUMPED = {"data", "test_data", "oracle", "attack", "timeout_s", "optimum"}


def terms(peers: Peers, engine: Engine) -> dict[str, str]:
    """Call it before the first round. Attacks are not among these: a node may be alone in one."""
    start = f"of size {np.linalg.norm(engine.x[0]):.4g}" if peers.problem.start else "none"
    return _shared(peers, engine) | _problem_keys(peers) | {"problem.start": start}


def early_terms(peers: Peers) -> dict[str, str]:
    """Those that are known before the data is."""
    shared = {"algorithm.sites": peers.algorithm.sites, "seed": str(peers.seed)}
    return peers.terms | shared | _problem_keys(peers)


def _problem_keys(peers: Peers) -> dict[str, str]:
    return _keys("problem", peers.problem, Scope.OWN, Scope.FREE)


def _shared(peers: Peers, engine: Engine) -> dict[str, str]:
    problem, data = f"{peers.problem.kind} {engine.recipe}", engine.problem.data
    return {
        **(data.terms if data else {}),
        **peers.terms,
        "algorithm.sites": peers.algorithm.sites,
        "dimension": str(engine.dimension),
        "problem": problem.replace(data.recipe if data else "", "").strip(),
        "seed": str(peers.seed),
    }


def _keys(title: str, table: Schema, *without: Scope) -> dict[str, str]:
    values = table.model_dump(exclude=table.keys_in(*without))
    for key in values.keys() & getattr(table, "code", {}):
        values[key] = values[key].rpartition(":")[2]  # the file may lie elsewhere
    return {f"{title}.{key}": _spelt(value) for key, value in values.items()}


def _spelt(value: object) -> str:
    """A term's first line is for people."""
    text = _json(value) if isinstance(value, dict | list) else str(value)
    return text if len(text) <= _SHOWN else f"{text[:_SHOWN]}...\n{digest(text)}"


def _json(content: object) -> str:
    return json.dumps(content, default=str, sort_keys=True)


class Identity:
    """What may not change between a checkpoint and its use. Files may move, and rounds grow."""

    def __init__(self, peers: Peers, engine: Engine) -> None:
        self._peers, self._engine = peers, engine
        self._tables: dict[str, Schema] = {"problem": peers.problem}
        self._tables |= {f"attacks[{at}]": attack for at, attack in enumerate(peers.attacks)}
        self.terms = {"attacks": str(len(peers.attacks)), "agents": digest(engine.agents)}
        for title, table in self._tables.items():
            self.terms |= _keys(title, table, Scope.FREE)
        self.terms |= _shared(peers, engine)
        del self.terms["rounds"]

    def as_in(self, stored: Mapping[str, str]) -> Mapping[str, str]:
        """The terms as the release that wrote `stored` would have put them."""
        if _LUMPED in stored:
            return self._lumped(stored)
        unset = {
            f"{title}.{key}": _spelt(field.default)
            for title, table in self._tables.items()
            for key, field in type(table).model_fields.items()
        } | {key: _spelt(value) for key, value in BEFORE.items()}
        return {k: term for k, term in self.terms.items() if k in stored or term != unset.get(k)}

    def _lumped(self, stored: Mapping[str, str]) -> dict[str, str]:
        """11b0e93 counted an attack's `start`, and 8d57c7a did not."""
        peers, engine = self._peers, self._engine

        def essence(table: Schema, *free: str) -> str:
            return _json(table.model_dump(exclude={*_UNLUMPED, *free}, exclude_defaults=True))

        later = (key.removeprefix("problem.") for key in BEFORE)
        attacks = [digest([essence(one, free) for one in peers.attacks]) for free in ("", "start")]
        return {
            **{name: term for name, term in peers.terms.items() if name != "rounds"},
            **later_terms(peers),
            **{name: self.terms[name] for name in ("dimension", "agents", "seed")},
            "problem": f"{peers.problem.kind} {engine.recipe}".strip(),
            _LUMPED: digest(essence(peers.problem, "start", "patience_s", "day_first", *later)),
            "attacks": attacks[stored.get("attacks") == attacks[1]],
        }
