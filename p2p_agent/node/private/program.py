"""A private run from end to end: the agreement, the rounds, the finish and the scores."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Protocol

import numpy as np
from zmq.utils import z85

from p2p_agent.arrays import Floats
from p2p_agent.engine import Engine
from p2p_agent.errors import InputError, Refusal, TooFewSites
from p2p_agent.files.schema import Schema
from p2p_agent.node.engines import make_engine
from p2p_agent.node.identity import terms
from p2p_agent.privacy.record import Answer, Record
from p2p_agent.privacy.session import Member, Session, Talk
from p2p_agent.problems.oracle import Block
from p2p_agent.problems.private.cells import SmallCount
from p2p_agent.problems.private.sums import Log, MaskedSums
from p2p_agent.protocol.admission import differs
from p2p_agent.settings.peers import Peers
from p2p_agent.transport.keys import Key

_MEASURES = {"loss": 1, "accuracy": 1, "rmse": 2}  # and their powers


class Terms(Schema):
    terms: dict[str, str]


class Watcher(Protocol):
    def met(self) -> None: ...

    def built(self, peers: Peers, engine: Engine) -> int:
        """Restore a checkpoint, and return its steps."""

    def stepped(self, engine: Engine, steps: int) -> None: ...

    def mixed(self, engine: Engine) -> None: ...


def new_session(peers: Peers, agents: Sequence[int], key: Key | None, record: Record) -> Session:
    assert peers.privacy is not None
    members = {
        station: Member(own, z85.decode(public) if public else None)
        for station, own in peers.stations.items()
        for public in [peers.by_id[station].public_key]
    }
    secret = z85.decode(key.secret) if key else None
    return Session(agents[0], members, secret, peers.privacy, record, peers.names)


class Program:
    """Each start goes on from the record, so it does not matter where the last was cut short.

    The engine sees agents with no neighbors. Mixing is the mean of all sites that are there.
    """

    def __init__(
        self,
        peers: Peers,
        agents: Sequence[int],
        session: Session,
        log: Log,
        watcher: Watcher | None = None,
        secret_seed: int | None = None,
    ) -> None:
        self.peers, self.session, self._log, self._watcher = peers, session, log, watcher
        self._block = Block({agent: [] for agent in peers.graph}, agents, peers.seed, secret_seed)
        self.engine: Engine | None = None
        self.steps = 0
        self.diverged = False
        self.scores: dict[str, dict[str, float]] = {}  # over all sites
        self.own_scores: dict[str, Any] = {}
        self._basis: Mapping[str, Answer] = {}  # the answers that the engine was built on

    def __call__(self) -> Talk[None]:
        peers, session = self.peers, self.session
        self._log.note(
            "Sent in the clear: a new public key for the masks, and this site's thresholds. To a"
            " site that is behind: the totals that the run has had so far."
        )
        yield from session.roll_call()
        if self._watcher:
            self._watcher.met()
        absent = peers.graph.keys() - {*session.present}
        if absent and peers.network.on_silence == "stop":
            raise TooFewSites(f'{peers.called(absent)} fell silent, and on_silence is "stop"')
        sums = MaskedSums(self._block, session, peers.names, self._log)
        limits = ", ".join(f"{key} = {value}" for key, value in session.limits)
        self._log.note(f"Taking part: {peers.called(session.present)}. In force: {limits}.")
        try:
            yield from self._learn(sums)
        except SmallCount as refusal:
            if not session.record.entries.rounds:
                raise
            cause = (
                f"without {peers.called(absent)}"
                if absent
                else "as a site has come late, or has raised its thresholds"
            )
            raise TooFewSites(f"{cause}, {refusal}") from None

    def _learn(self, sums: MaskedSums) -> Talk[None]:
        peers = self.peers
        problem = yield from peers.problem.agreed_privately(self._block, sums, peers.algorithm)
        engine = self._engine_for(peers.changed(problem=problem))
        if problem.learns:
            yield from self._compare(terms(peers.changed(problem=problem), engine))
        yield from self._rounds(engine, sums)
        if not self.diverged:
            yield from engine.conclude(peers.rounds - 1, peers.names, sums)
            with suppress(Refusal, TooFewSites):
                yield from sums.persisting(lambda: self._score(engine, sums))

    def _engine_for(self, agreed: Peers) -> Engine:
        entries = self.session.record.entries
        if entries.rounds > agreed.rounds:
            raise Refusal(f"rounds is {agreed.rounds}, but the run is at round {entries.rounds}")
        if self.engine is None or not self._basis.items() <= entries.answers.items():
            block = self._block
            engine = make_engine(agreed, block.graph, block.agents, secret_seed=block.secret_seed)
            self.steps = self._watcher.built(agreed, engine) if self._watcher else 0
            self.engine, self._basis = engine, entries.answers
        return self.engine

    def _compare(self, own: dict[str, str]) -> Talk[None]:
        """A node that differs from the most leaves, and the others go on."""
        self._log.note("Sent in the clear: the model's settings and shape, to compare them.")
        told = yield from self.session.tell("the model's shape", Terms(terms=own))
        usual = Counter(tuple(one.terms.items()) for one in told.values()).most_common(1)[0][0]
        if why := differs(dict(usual), own):
            raise InputError(f"the other sites' model {why}")

    def _rounds(self, engine: Engine, sums: MaskedSums) -> Talk[None]:
        record, rounds, values = self.session.record, self.peers.rounds, engine.neighborhood
        learns = self.peers.problem.learns
        if learns and record.entries.rounds < rounds:
            self._log.note(
                f"Sent under masks, as {engine.width:,} numbers in each round from"
                f" {record.entries.rounds + 1:,} to {rounds:,} at most: its model after a step on"
                " some of its rows, and its votes on the step's size. Sent in the clear: whether it"
                " has left itself out."
            )
        while True:
            t = record.entries.rounds
            if self.steps <= t or t == rounds:
                if (mean := sums.mean(values.own.itemsize)) is not None:
                    values.own[:] = mean
                    engine.mix()
                self.diverged = not np.isfinite(values.own).all()
                if self._watcher and mean is not None:
                    self._watcher.mixed(engine)
                if t == rounds or self.diverged:
                    return
                engine.step(t)
                self.steps = t + 1
                if self._watcher:
                    self._watcher.stepped(engine, self.steps)
            if learns:
                yield from sums.mix(t, values.own, active(engine))
            else:
                sums.idle(t, values.own)

    def _score(self, engine: Engine, sums: MaskedSums) -> Talk[None]:
        """Of the sites that are in the model."""
        blank, self.scores = engine.problem.blank, {}
        steps = self.peers.rounds * self.peers.algorithm.local_steps
        self.own_scores = engine.problem.scores(engine.x[0], steps) if blank else {}
        if not blank or not self.own_scores:
            return
        own = {agent: Active() for agent in active(engine) if agent not in sums.barred}
        used = yield from sums.gather(Active, own, "it has not left itself out")
        yield from sums.admit(used, sums.cells)
        for rows in ("training", "test"):
            each = self.own_scores.get("agents") if rows == "training" else None
            whole = self.own_scores.get(rows, {})  # it is of the node, so its sites share it out
            parts = {
                agent: _weighted(each[str(agent)]) if each else _weighted(whole) / len(own)
                for agent in own
                if whole.get("rows")
            }
            about = f"its count of {rows} rows, and the model's loss and score on them"
            total = yield from sums.total(2 * len(_MEASURES), parts, about=about)
            counts, totals = total.reshape(2, -1).tolist()
            if counts[0] >= sums.limits.min_count:
                means = zip(_MEASURES.items(), counts, totals, strict=True)
                found = {name: (part / n) ** (1 / power) for (name, power), n, part in means if n}
                self.scores[rows] = {"rows": round(counts[0]), **found}


class Active(Schema):
    """Its rows are in the model."""


def active(engine: Engine) -> list[int]:
    """The hosted sites that learn from their rows, and do not only relay."""
    held = engine.readings().get("quarantined", np.zeros(len(engine.agents)))
    idle = {*engine.problem.left_out, *engine.problem.without_rows}
    return [
        agent
        for agent, out in zip(engine.agents, held, strict=True)
        if not out and agent not in idle
    ]


def _weighted(score: Mapping[str, float]) -> Floats:
    rows = np.array([score.get("rows", 0) * (name in score) for name in _MEASURES], float)
    return np.append(rows, rows * [score.get(name, 0) ** k for name, k in _MEASURES.items()])
