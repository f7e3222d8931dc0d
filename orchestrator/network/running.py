"""Ask the network, and collect the sites' reports into an ordinary run folder."""

import json
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from orchestrator.collector.journal import kept_warnings
from orchestrator.collector.roster import Roster
from orchestrator.collector.service import Collector
from orchestrator.folder import Result, check_unused, load, new_folder
from orchestrator.metrics import Evaluator
from orchestrator.network.line import Line
from orchestrator.network.request import Question
from orchestrator.runs.starting import Setting
from orchestrator.runs.supervisor import interruptions
from p2p_agent.errors import InputError, RunError
from p2p_agent.files.results import holding
from p2p_agent.problems.objective import Objective
from p2p_agent.quoting import in_words, printable
from p2p_agent.settings.peers import Peers
from p2p_agent.site.analyses.hosting import ASKER_SILENT_S
from p2p_agent.site.analyses.request import peers_of
from p2p_agent.site.home import Home
from p2p_agent.site.links.messages import KEPT, SEE_LOG

_POLL_S = 0.03


def ask(
    source: Path | Mapping[str, Any], changes: Mapping[str, Any], out: Path | None, setting: Setting
) -> Result:
    if setting.home is None:
        raise InputError("--on network needs --home, the folder of this member's `p2p-site serve`")
    if setting.on == "ray" or setting.transport or setting.address:
        raise InputError("--home runs on the network; drop --on ray, --transport and --address")
    if out is not None:
        check_unused(out)
    home = Home.open(setting.home)
    question = Question(source, changes, home, setting.say)
    with closing(Line(home, question.request, setting.wait_s)) as line:
        begun = line.await_start(setting.say)
        peers = peers_of(question.settings(begun.settled), begun)
        peers = peers.changed(collector_key=home.identity.curve.public)
        ready = [site.name for site in begun.sites if not site.absent]
        setting.say(printable(f"Analysis {begun.id}, with {in_words(ready, 20)}."))
        for site in begun.sites:
            if site.absent:
                setting.say(printable(f"Without {site.name}. {site.absent}"))
        with holding(folder := out or new_folder(peers.name)):
            _collect(peers, folder, line, setting)
    for text in [
        *(f"Warning: {text}." for text in kept_warnings(folder) if text.endswith(SEE_LOG)),
        *_own_cause(home, begun.id),
    ]:
        setting.say(printable(text))
    return load(folder)


def _own_cause(home: Home, analysis: str) -> Iterator[str]:
    """Whoever asks is this site's owner, and may hear what the run folder is not told."""
    for path in home.results.glob(f"*-{analysis}/summary.json"):
        with suppress(OSError, ValueError, LookupError):
            if (summary := json.loads(path.read_bytes()))["status"] == "failed":
                yield f"This site has withdrawn: {summary['message']}."


def _collect(peers: Peers, folder: Path, line: Line, setting: Setting) -> None:
    evaluator = Evaluator(peers, peers.graph, Objective())
    with (
        interruptions(evaluator, setting.interrupted) as interrupted,
        Collector(peers, folder, evaluator, line) as collector,
        setting.views(folder),
    ):
        roster, began = collector.reports.roster, time.monotonic()
        for agent in peers.absent:
            roster.of[agent].exited_at = began
        while not (interrupted.is_set() or line.failure or _is_over(roster, peers, began)):
            collector.poll(_POLL_S)
            for agent, why in line.ended.items():
                if not (node := roster.of[agent]).ended and not node.death:
                    node.exited_at = time.monotonic()
                    node.death = f"{peers.names[agent]}: {why or KEPT}"
                    if why:
                        collector.reports.journal.event("exited", node.round, [agent], node.death)
        verdict = "interrupted" if interrupted.is_set() else "failed" if line.failure else None
        failure = line.failure * (not _is_over(roster, peers, began))
        if verdict:
            line.close()
        collector.conclude(setting.started_at, verdict, failure)
    if failure:
        raise RunError(f"{failure}. Start it, and ask again")
    if collector.reports.refusal and not any(node.has_result for node in roster.nodes):
        raise InputError(collector.reports.refusal)


def _is_over(roster: Roster, peers: Peers, began: float) -> bool:
    """The asker may be the one who is cut off. So enough sites to finish are long waited for."""
    now = time.monotonic()
    open_ = [node for node in roster.nodes if not (node.ended or node.is_gone(now))]
    done = [node for node in roster.nodes if node.has_result]
    if done and all({*node.agents} <= {*one.lost} for node in open_ for one in done):
        return True
    if done or (peers.privacy and len(open_) < peers.privacy.min_sites):
        return roster.settled(now)
    return now > max(began, *(node.heard_at for node in open_)) + ASKER_SILENT_S
