"""A node's folder, and how its run ended: its summary, and its own model with its scores."""

import json
import time
from collections.abc import Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from p2p_agent.errors import InputError, RunError
from p2p_agent.files.results import write_results
from p2p_agent.files.schema import digest
from p2p_agent.graphs.ids import format_ids
from p2p_agent.node.core import Core
from p2p_agent.node.process import heartbeat
from p2p_agent.node.reporter import Reporter
from p2p_agent.node.waiting.advice import on_slow_links, waiting_share
from p2p_agent.node.waiting.stopwatch import Times
from p2p_agent.problems.best.keeper import Keeper
from p2p_agent.problems.best.review import review
from p2p_agent.problems.catalog import findings
from p2p_agent.problems.model import consensus
from p2p_agent.problems.standing import amended
from p2p_agent.protocol.events import Event, Outcome
from p2p_agent.settings.peers import Peers

_BEAT_S = 0.5  # while a node scores its model, which may take minutes


def default_folder(peers_file: Path, agents: Sequence[int], resume: bool) -> Path:
    """The first unused of runs/peers-7, runs/peers-7.2, ...; or the last that can be resumed."""
    ids = format_ids(agents)
    stem = f"{peers_file.stem}-{ids if len(ids) < 40 else digest(ids)}"
    resumable = None
    for number in count(1):
        folder = Path("runs", stem if number == 1 else f"{stem}.{number}")
        if not folder.exists():
            break
        if resume and any(folder.glob("checkpoints/*.ckpt")):
            resumable = folder
    return resumable or folder


def check_usable(out: Path, resume: bool) -> None:
    """A node that was cut short may be started again as it was; a whole result is kept."""
    if (out / "status.json").exists():
        raise InputError(f"{out}: is the folder of a whole run; give this node another --out")
    if not resume and has_result(out):
        raise InputError(f"{out}: holds another run; choose another --out, or add --resume")


def has_result(out: Path) -> bool:
    try:
        ended = json.loads((out / "summary.json").read_bytes())["status"]
    except (OSError, ValueError, LookupError, TypeError):
        return False
    return ended not in ("interrupted", "failed")


def is_launched(peers: Peers, peers_file: Path, out: Path) -> bool:
    """Whether this node writes into the folder of a run, whose collector has the data."""
    inside = out.resolve().parent == peers_file.resolve().parent / "nodes"
    return bool(peers.collector) and inside and peers_file.with_name("status.json").exists()


def traffic(peers: Peers, nodes: Sequence[Mapping[str, float]]) -> dict[str, Any]:
    """The keys of a summary on what these nodes sent and how they waited, from their numbers."""
    times = [one for one in map(Times.among, nodes) if one.timed_rounds]
    sent = (node.get("earlier_bytes", 0) + node.get("sent_bytes", 0) for node in nodes)
    return {
        "sent_bytes": sum(map(int, sent)),
        "waiting_share": waiting_share(times) if len(peers.stations) > 1 else 0.0,
        "slow_links": on_slow_links(peers, times),
    }


def conclude(
    peers: Peers,
    core: Core,
    numbers: dict[str, float],
    reporter: Reporter,
    out: Path,
    of_data: dict[str, Any],
    keeper: Keeper | None,
) -> int:
    barrier, engine = core.barrier, core.engine
    outcome = barrier.outcome
    assert outcome is not None
    status, code, text = _verdict(peers, core, outcome)
    reporter.observe()
    if outcome == Outcome.DIVERGED:
        reporter.sample()
    if outcome == Outcome.REFUSED:
        reporter.notify(Event("refused", engine.agents, text))
    summary: dict[str, Any] = {
        "status": status,
        "outcome": str(outcome),
        "message": text,
        "agents": format_ids(engine.agents),
        "rounds": barrier.round,
        "rounds_per_second": numbers["rounds_per_second"],
        **traffic(peers, [numbers]),
        "lost": core.lost,
        "alone": core.alone,
        "suspects": [suspect["id"] for suspect in reporter.suspects()],
        "suspicion": reporter.suspects(),
        "shortened": sorted(reporter.shortened),
        "faults": reporter.faults,
        "numbers": numbers,
        **of_data,
    }
    if summary["slow_links"]:
        reporter.log(summary["slow_links"])
    if reporter.warnings:
        summary["warnings"] = [*summary.get("warnings", ()), *reporter.warnings]
    final = model = summary["model"] = None
    if code == 0:
        keep = np.isin(engine.agents, core.alone, invert=True)
        final = np.array(engine.agents)[keep], engine.x[keep]
    ended_well = final if outcome == Outcome.FINISHED else None
    x = reviewed = None
    with heartbeat(lambda: reporter.progress("closing", numbers, time.monotonic()), _BEAT_S):
        if (blank := engine.problem.blank) and ended_well and len(ended_well[0]):
            x, whose = consensus(*ended_well, summary["suspects"])
            origin = f"{blank.origin or whose} after {barrier.round:,} rounds"
            model = blank.fitted(x, origin)
            steps = barrier.round * peers.algorithm.local_steps
            summary["model"] = {"origin": origin, **engine.problem.scores(x, steps)}
        if keeper and (model or outcome == Outcome.DIVERGED):
            reviewed = review(keeper, x, summary["suspects"], engine.overflows)
            summary = reviewed.added_to(summary)
    summary = amended(summary, model.reported() if model else {}, peers.algorithm.quarantines)
    if model is not None:
        reporter.blank()
        for line in findings(summary):
            reporter.log(line)
        if words := scores_in_words(summary["model"]):
            reporter.log(f"its model, {words}")
        own = summary["model"].get("training", {})
        numbers = numbers | {
            f"own_{name}": value for name, value in own.items() if 0 <= value < 1e18
        }
    if reporter.recorder and ended_well is not None:
        model, found = reporter.recorder.results(finished=True)
        summary |= found
    try:
        write_results(
            out, summary, final, model.save if model else None, reviewed.save if reviewed else None
        )
    finally:
        if code in (0, 130):
            reporter.log(text)
        for advice in reviewed.advice if reviewed else ():
            reporter.log(f"warning: {advice}")
        reporter.progress(str(outcome), numbers, time.monotonic())
    if code in (1, 2):
        raise (InputError if code == 2 else RunError)(text)
    return code


def _verdict(peers: Peers, core: Core, outcome: Outcome) -> tuple[str, int, str]:
    """The status, the exit code, and both in words."""
    t, links = core.barrier.round, core.barrier.links
    without = f" without {peers.called(core.lost)}" if core.lost else ""
    match outcome:
        case Outcome.FINISHED if len(core.alone) < len(core.engine.agents):
            text = f"finished {t} rounds{without}"
            if core.alone:
                text += f"; no result for {peers.called(core.alone)}, left alone"
            return "finished" if core.exact else "degraded", 0, text
        case Outcome.ALONE | Outcome.FINISHED:
            text = f"left alone at round {t}: its value is not the network's, so it has no result"
            return "failed", 1, text
        case Outcome.DIVERGED:
            return (
                "diverged",
                0,
                f"diverged at round {t}: an iterate is not finite or too large",
            )
        case Outcome.INTERRUPTED:
            return "interrupted", 130, f"interrupted at round {t}; go on with --resume"
        case Outcome.STOPPED:
            who = peers.called(core.lost) if core.lost else "a node"
            text = f'stopped at round {t}: {who} fell silent, and on_silence is "stop"'
            return "interrupted", 1, f"{text}; go on with --resume"
        case Outcome.REFUSED:
            assert core.refusal is not None
            return "failed", core.refusal.exit_code, str(core.refusal)
        case Outcome.MISMATCHED:
            return "failed", 2, next(link.disagreement for link in links if link.disagreement)
        case Outcome.UNMET:
            return "failed", 1, core.barrier.neighbors.unmet


def scores_in_words(scores: dict[str, Any]) -> str:
    """A line for the log, or nothing if the problem has no scores."""
    return "; ".join(
        f"on {score['rows']:,} {rows} rows: "
        + ", ".join(f"{name} {value:.4g}" for name, value in score.items() if name != "rows")
        for rows in ("training", "test")
        if (score := scores.get(rows))
    )
