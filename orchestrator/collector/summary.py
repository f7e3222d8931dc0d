"""`summary.json` and `final.npz`: how the run ended."""

import math
from typing import Any

import numpy as np

from orchestrator.collector.journal import kept_warnings
from orchestrator.collector.reports import Reports
from orchestrator.collector.roster import NodeRecord, under_way
from p2p_agent.arrays import Floats, Ints
from p2p_agent.data.dataset import tallied
from p2p_agent.graphs.distances import parts_of
from p2p_agent.node.results import traffic
from p2p_agent.protocol.events import Outcome

_MAX_DEATHS_TOLD = 3


def summarize(
    reports: Reports, states: dict[NodeRecord, str], started_at: float, verdict: str | None
) -> tuple[dict[str, Any], tuple[Ints, Floats] | None]:
    """`verdict` is `interrupted` or `failed` if the orchestrator itself ended the run."""
    peers, nodes = reports.peers, reports.roster.nodes
    words = {node.state for node in nodes}
    cut = reports.samples.final()
    delivered = set() if cut is None else set(reports.ids[cut.have].tolist())
    finished = {i for node in nodes if node.has_result for i in node.agents} & delivered
    missed = {node: set(node.lost) for node in nodes}
    graph = {
        i: [j for j in peers.graph[i] if j not in missed[reports.roster.of[i]]] for i in peers.graph
    }
    alone = {i for i in finished if peers.graph[i] and not graph[i]}
    alone |= {i for node in nodes if node.state == Outcome.ALONE for i in node.agents}
    finished -= alone

    forgers = peers.algorithm.forgers  # so many agents may say what they like of themselves
    if sum(len(node.agents) for node in nodes if node.state == Outcome.DIVERGED) > forgers:
        status, cut = "diverged", reports.samples.latest()
    elif len(finished) == len(peers.graph):
        status = "finished" if all(node.numbers.get("exact") for node in nodes) else "degraded"
    elif verdict is not None:
        status = verdict
    elif finished:
        status = "degraded"
    elif Outcome.STOPPED in words or (Outcome.INTERRUPTED in words and not alone):
        status = "interrupted"
    else:
        status = "failed"

    lost = {i for node, state in states.items() if state == "lost" for i in node.agents}
    final = None
    if status in ("finished", "degraded"):
        lost = set(peers.graph) - finished - alone
        if cut is not None:
            cut.have &= np.isin(reports.ids, list(finished))
    if status in ("finished", "degraded", "diverged") and cut is not None and cut.have.any():
        final = reports.ids[cut.have], cut.x[cut.have]
        reports.file(cut, evaluation := reports.evaluator(*final))
        worst = reports.metrics
        if 0 < forgers < len(evaluation.errors):
            worst = {"error_max": float(np.sort(evaluation.errors)[-forgers - 1])}
        if reports.evaluator.blew_up(worst, final[1]):
            status = "diverged"

    going, data = under_way(states), reports.problem and reports.problem.data
    suspects = reports.ids[reports.readings["suspect"] > 0].tolist()
    scores = dict(zip(reports.ids.tolist(), reports.readings["score"].tolist(), strict=True))
    summary = {
        "status": status,
        "name": peers.name,
        "algorithm": peers.algorithm.kind,
        "rounds": peers.rounds
        if finished
        else min((node.round for node in going), default=reports.journal.last_round),
        "agents": len(peers.graph),
        "nodes": len(nodes),
        "startup_seconds": max(
            (max(0.0, node.numbers["began"] - started_at) for node in going), default=None
        ),
        "rounds_per_second": min(
            (n.numbers.get("rounds_per_second", 0.0) for n in going), default=0.0
        ),
        **traffic(peers, [node.numbers for node in nodes]),
        "stopped_by_silence": Outcome.STOPPED in words and verdict is None,
        "lost": sorted(lost),
        "alone": sorted(alone),
        "parts": len(parts_of({i: finished.intersection(graph[i]) for i in finished})),
        "names": {str(agent): name for agent, name in peers.names.items()},
        "rows": tallied(data, peers.names) if data else [],
        "warnings": kept_warnings(reports.folder),
        "attacked": reports.evaluator.attacked,
        "suspects": suspects,
        "shortened": sorted(reports.shortened),
        "suspicion": [
            {
                "id": i,
                "name": peers.names.get(i),
                "score": score,
                "evidence": reports.evidence.get(i) if i in suspects else None,
            }
            for i, score in scores.items()
            if not math.isnan(score)
        ],
        "faults": {
            str(i): int(count)
            for i, count in zip(reports.ids, reports.readings["faults"], strict=True)
            if 0 < count < math.inf
        },
        "first_fault": reports.first_fault,
        "dropped": _dropped(reports),
        "final": reports.metrics,
        "optimum": reports.evaluator.objective.at_optimum if final else {},
    }
    if status == "failed":
        deaths = [node.death for node in nodes if node.death]
        summary["reason"] = reports.refusal or "; ".join(
            ["no agent finished", *deaths[:_MAX_DEATHS_TOLD]]
        )
    if status == "interrupted" and reports.halt:
        summary["reason"] = reports.halt
    return summary, final


def _dropped(reports: Reports) -> dict[str, int]:
    total = reports.dropped.counts.copy()
    for node in reports.roster.nodes:
        for name, count in node.numbers.items():
            if name.startswith("dropped_"):
                total[name.removeprefix("dropped_")] += int(count)
    return dict(+total)
