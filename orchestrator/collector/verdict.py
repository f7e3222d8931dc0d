"""The run's model, how good it is, and what to set if it is not good enough."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from orchestrator.collector.reports import Reports
from orchestrator.collector.roster import NodeRecord
from p2p_agent.arrays import Floats, Ints
from p2p_agent.engine import OVERFLOW
from p2p_agent.errors import InputError
from p2p_agent.graphs.distances import parts_of
from p2p_agent.problems.best.review import Review, review
from p2p_agent.problems.catalog import parse_model
from p2p_agent.problems.model import Model, consensus

_SAME = 1.01  # noise moves a run that starts at the optimum by about this factor


def judge(
    reports: Reports, summary: dict[str, Any], final: tuple[Ints, Floats] | None
) -> tuple[Model | None, dict[str, Any]]:
    """The model, and the keys that `summary.json` gains. Who is attacked plays no part."""
    objective, start, peers = reports.evaluator.objective, reports.evaluator.start, reports.peers
    with np.errstate(all="ignore"):
        if final is None or (chosen := _choose(reports, *final, summary["suspects"])) is None:
            return None, {"model": None, "advice": []}
        x, whose = chosen
        blank = _blank(reports, x)
        origin = f"{(blank and blank.origin) or whose} after {summary['rounds']:,} rounds"
        scores, began = objective.score(x), {} if start is None else objective.at_start(start)
        # The network has learned without these, and is judged on the rest.
        quarantined = summary["suspects"] if peers.algorithm.quarantines else []
        rest = objective.without([*quarantined, *summary["lost"]])
        if rest is objective or start is None:
            worse = _worse(began, scores)
        else:
            worse = _worse(rest.at_start(start), rest.score(x))
        said, advice = objective.verdict(x, rest, bool(peers.attacks))
    if objective.problem and objective.problem.blank:
        said |= scores | {"start_loss": began.get("loss")}
    elif told := _own_scores([node for node in reports.roster.nodes if node.has_result]):
        said |= told | {"measured_on": "training"}
    model = blank and blank.fitted(x, origin)
    return model, {"model": model and {"origin": origin} | said, "advice": [*worse, *advice]}


def against_best(
    reports: Reports, summary: dict[str, Any], final: tuple[Ints, Floats] | None
) -> Review | None:
    if not reports.keeper or (final is None and summary["status"] != "diverged"):
        return None
    overflows = len(summary["faults"]) == summary["agents"] and reports.first_fault == OVERFLOW
    with np.errstate(all="ignore"):
        chosen = final and _choose(reports, *final, summary["suspects"])
        return review(reports.keeper, chosen[0] if chosen else None, summary["suspects"], overflows)


def _choose(
    reports: Reports, ids: Ints, iterates: Floats, suspects: list[int]
) -> tuple[Floats, str] | None:
    """One agent can make a run count as diverged, but need not cost the others their model."""
    finished = {i for i in ids.tolist() if reports.roster.of[i].has_result}
    graph, of = reports.peers.graph, reports.roster.of
    # Where the network has split, each part has learned a model of its own.
    parts = parts_of({i: finished.intersection(graph[i]).difference(of[i].lost) for i in finished})
    if not (inside := np.isin(ids, max(parts, key=len, default=[]))).any():
        return None
    x, whose = consensus(ids[inside], iterates[inside], suspects)
    optimum = reports.evaluator.optimum
    error = 0.0 if optimum is None else float(np.linalg.norm(x - optimum))
    sound = np.isfinite(x).all() and not reports.evaluator.blew_up({"error_max": error}, x[None])
    return (x, whose) if sound else None


def _blank(reports: Reports, x: Floats) -> Model | None:
    """What a finish found is taken as most nodes tell it; with no data here, so is all else."""
    own, peers = reports.problem.blank if reports.problem else None, reports.peers
    texts = Counter(text for _, text in sorted(reports.blanks.items()))
    for text, _ in () if own and peers.algorithm.forgers else texts.most_common():
        with suppress(InputError, ValueError):
            told = parse_model(text, Path("telemetry"))
            if own and told.sites is None:
                break
            (blank := peers.problem.adopted(told, peers.seed)).fitted(x, "")
            return blank
    return own


def _own_scores(nodes: list[NodeRecord]) -> dict[str, float]:
    """What the nodes say of their own models on their own rows, weighted by those rows."""
    scores = {}
    for name, power in [("loss", 1), ("accuracy", 1), ("rmse", 2)]:
        told = [
            n.numbers for n in nodes if f"own_{name}" in n.numbers and n.numbers.get("own_rows")
        ]
        if told:
            values, rows = np.array([(t[f"own_{name}"], t["own_rows"]) for t in told]).T
            scores[name] = float(np.average(values**power, weights=rows) ** (1 / power))
    return scores


def _worse(began: dict[str, float], ended: dict[str, float]) -> Iterator[str]:
    for name in began.keys() & {"loss", "error"}:
        if not ended[name] <= _SAME * began[name]:
            yield (
                f"the run ended with a higher {name} than it began with: {ended[name]:.4g} against "
                f"{began[name]:.4g}"
            )
