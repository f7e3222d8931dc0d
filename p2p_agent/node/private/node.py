"""A private node from its start to its result. The owner hears the details, and others the kind."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from p2p_agent.engine import Engine
from p2p_agent.errors import InputError, Refusal, RunError, TooFewSites
from p2p_agent.files.results import write_results
from p2p_agent.graphs.ids import format_ids
from p2p_agent.node.identity import early_terms
from p2p_agent.node.private.core import Conversation
from p2p_agent.node.private.log import SiteLog
from p2p_agent.node.private.program import Program, new_session
from p2p_agent.node.private.reporter import Reporter
from p2p_agent.node.private.shell import Shell, Wires
from p2p_agent.node.private.store import Memory
from p2p_agent.node.private.telemetry import Bulletin, Line
from p2p_agent.node.reporter import log
from p2p_agent.node.results import scores_in_words, traffic
from p2p_agent.node.waiting.stopwatch import Stopwatch
from p2p_agent.problems.best.keeper import Keeper
from p2p_agent.problems.best.review import review
from p2p_agent.problems.catalog import findings
from p2p_agent.problems.model import Model
from p2p_agent.problems.standing import Standing, amended
from p2p_agent.protocol.events import Event, Outcome
from p2p_agent.protocol.lockstep import Lockstep
from p2p_agent.protocol.neighbors import Neighbors
from p2p_agent.settings.peers import Peers
from p2p_agent.transport.keys import Key


class PrivateNode:
    def __init__(
        self,
        node: Neighbors,
        mesh: Wires,
        line: Line | None,
        key: Key | None,
        out: Path,
        site_log: SiteLog,
        store: Memory,
    ) -> None:
        peers, agents, terms = node.peers, node.agents, early_terms(node.peers)
        self._node, self._peers, self._out = node, peers, out
        self._say = partial(log, peers.called(agents))
        self._log, self._store = site_log, store
        session = new_session(peers, agents, key, self._store.record)
        lockstep = Lockstep(node, terms, time.time() - time.monotonic())
        self._program = Program(peers, agents, session, self._log, self, store.secret_seed)
        self._talk = Conversation(lockstep, self._program, time.monotonic)
        self._bulletin = Bulletin(peers, agents, line)
        stopwatch = Stopwatch(len(peers.stations))
        self._reporter = Reporter(
            node, mesh, session, lockstep, self._bulletin, self._log, self._say, stopwatch
        )
        self._shell = Shell(self._talk, node, mesh, self._reporter.tick, stopwatch)
        self._warnings: list[str] = []
        self._keeper: Keeper | None = None

    def run(self, on_interrupt: Callable[[Callable[[], None]], None]) -> int:
        self._say(f"writing to {self._out}; {self._log.path.name} says what leaves this site")
        on_interrupt(self._shell.interrupt)
        return self._shell.run(self._end)

    def _end(self) -> int:
        if (engine := self._program.engine) is not None:
            self._store.save(engine, self._program.steps, self._reporter.sent_bytes)
            self._reporter.observe(engine)
        self._store.wait()
        self._reporter.catch_up()
        return self._conclude()

    def warn(self, text: str) -> None:
        """Tell the collector, in words that hold nothing of the rows."""
        self._log.note(f"Sent in the clear, as a warning: {text}.")
        self._bulletin.notice(0, Event("warning", self._node.agents, text))

    def met(self) -> None:
        self._store.enrol(self._node.agents)

    def built(self, peers: Peers, engine: Engine) -> int:
        steps = self._store.restore(peers, engine)
        self._keeper = Keeper.of(engine.problem, peers, self._out, anew=not steps)
        self._warnings = engine.problem.warnings(peers.algorithm, peers.names)
        for text in self._warnings:
            self._log.confide(f"{text}.", aloud=False)
        self._node.agent_bytes = 2 * engine.neighborhood.own[0].nbytes
        self._reporter.begin(self._store.sent_bytes)
        return steps

    def stepped(self, engine: Engine, steps: int) -> None:
        if steps % self._peers.checkpoint_interval == 0 or steps == self._peers.rounds:
            self._store.save(engine, steps, self._reporter.sent_bytes)
        self._shell.pace(self._peers.network.min_round_s)

    def mixed(self, engine: Engine) -> None:
        self._reporter.mixed(engine)
        if self._keeper and self._keeper.due(t := self._program.steps):
            self._keeper.consider(t, np.array(engine.agents), engine.x, ())

    def _verdict(self) -> tuple[Outcome, str, int, str]:
        """The outcome, the status, the exit code, and all that in words."""
        t, lost, error = self._reporter.round, self._reporter.lost, self._talk.error
        if not self._talk.over:
            text = f"interrupted at round {t}; {self._store.way_on}"
            return Outcome.INTERRUPTED, "interrupted", 130, text
        if isinstance(error, TooFewSites):
            clues = "".join(f"; {x.disagreement}" for x in self._node.links if x.disagreement)
            text = (
                f"stopped at round {t}: {error}{clues}. Once that is mended, {self._store.way_on}"
            )
            return Outcome.STOPPED, "interrupted", 1, text
        if error is not None:
            return Outcome.REFUSED, "failed", error.exit_code, str(error)
        if self._program.diverged:
            text = f"diverged at round {t}: an iterate is not finite, or too large for the masks"
            return Outcome.DIVERGED, "diverged", 0, text
        status = "finished" if self._reporter.numbers()["exact"] else "degraded"
        without = f" without {self._peers.called(lost)}" if lost else ""
        return Outcome.FINISHED, status, 0, f"finished {t} rounds{without}"

    def _model(self, engine: Engine) -> Model | None:
        t = self._reporter.round
        self._bulletin.model(t, engine.x[0])
        if (blank := engine.problem.blank) is None:
            return None
        self._bulletin.blank(t, blank := self._with_absences(blank))
        origin = f"{blank.origin or 'the mean of all sites'} after {t:,} rounds"
        return blank.fitted(engine.x[0], origin)

    def _with_absences(self, blank: Model) -> Model:
        """A model says whose rows it lacks, and why if that is known."""
        peers, lost = self._peers, self._reporter.lost
        left = (a for a in lost if self._talk.lockstep.has_left(peers.station_of[a]))
        causes = dict.fromkeys(left, "It withdrew; its owner has the cause.") | peers.absent
        sites = blank.sites or [
            Standing(agent=a, site=peers.names.get(a), state="absent") for a in lost
        ]
        told = [
            s.changed(evidence=causes.get(s.agent)) if s.state == "absent" else s for s in sites
        ]
        return blank.changed(sites=told or None)

    def _conclude(self) -> int:
        program, reporter, agents = self._program, self._reporter, self._node.agents
        (outcome, status, code, text), numbers = self._verdict(), reporter.numbers()
        engine = program.engine if outcome == Outcome.FINISHED else None
        model, final = (self._model(engine), (agents, engine.x)) if engine else (None, None)
        summary: dict[str, Any] = {
            "status": status,
            "outcome": str(outcome),
            "message": text,
            "agents": format_ids(agents),
            "rounds": reporter.round,
            "rounds_per_second": numbers["rounds_per_second"],
            **traffic(self._peers, [numbers]),
            "lost": reporter.lost,
            "suspects": [*self._bulletin.suspects],
            "numbers": numbers,
            "names": {str(a): name for a, name in self._peers.names.items() if a in agents},
            "warnings": self._warnings,
            "model": model
            and {"origin": model.origin, **program.scores, "own": program.own_scores},
        }
        summary = amended(summary, model.reported() if model else {}, quarantines=False)
        reviewed = None
        if self._keeper and (model or outcome == Outcome.DIVERGED):
            x, overflows = (engine.x[0], engine.overflows) if engine else (None, False)
            reviewed = review(self._keeper, x, summary["suspects"], overflows)
            summary = reviewed.added_to(summary)
            for advice in reviewed.advice:
                self._say(f"warning: {advice}")
        for line in [*findings(summary), scores_in_words(program.scores)] if model else ():
            self._say(line)
        if summary["slow_links"]:
            self._say(summary["slow_links"])

        declined = code in (1, 2) and not isinstance(self._talk.error, Refusal | TooFewSites)
        self._log.note(f"Ended{', for a cause that is kept at this site' * declined}: {text}.")
        if declined:
            notice = f"{self._peers.called(agents)} cannot take part; its owner has the cause"
            self._bulletin.notice(reporter.round, Event("declined", agents, notice))
        elif code in (1, 2):
            self._bulletin.notice(reporter.round, Event(str(outcome), agents, text))
        write_results(
            self._out,
            summary,
            final,
            model.save if model else None,
            reviewed.save if reviewed else None,
        )
        if not declined:
            pooled = {f"own_{k}": v for k, v in program.scores.get("training", {}).items()}
            self._bulletin.progress(
                reporter.round, str(outcome), [], reporter.lost, numbers | pooled
            )
        if code in (1, 2):
            raise (InputError if code == 2 else RunError)(text)
        self._say(text)
        return code
