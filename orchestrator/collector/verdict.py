"""The run's model, how good it is, and what to set if it is not good enough."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from orchestrator.collector.reports import Reports
from orchestrator.collector.roster import NodeRecord
from orchestrator.metrics import Evaluator
from p2p_agent.algorithms.settings import Schedule
from p2p_agent.arrays import Floats, Ints
from p2p_agent.data.sparse import Features
from p2p_agent.errors import InputError
from p2p_agent.graphs.distances import hops_from
from p2p_agent.problems.catalog import parse_model
from p2p_agent.problems.consensus import consensus
from p2p_agent.problems.glm.oracle import Learning
from p2p_agent.problems.model import Model
from p2p_agent.problems.torch.model import NeuralModel
from p2p_agent.settings.peers import Peers
from p2p_agent.settings.problems import LearningSettings, TorchSettings

_CLOSE = 0.05  # a share of the loss that is worth a warning
_SAMPLE_ROWS = 2000
_SAME = 1.01  # noise moves a run that starts at the optimum by about this factor


def judge(
    reports: Reports, summary: dict[str, Any], final: tuple[Ints, Floats] | None
) -> tuple[Model | None, dict[str, Any]]:
    """The model, and the keys that `summary.json` gains. Who is attacked plays no part."""
    evaluator = reports.evaluator
    with np.errstate(all="ignore"):
        if final is None or (chosen := _choose(reports, *final, summary["suspects"])) is None:
            return None, {"model": None, "advice": []}
        x, origin = chosen[0], f"{chosen[1]} after {summary['rounds']:,} rounds"
        scores, began = evaluator.score(x), evaluator.at_start
        # The network has learned without these, and is judged on the rest.
        quarantined = summary["suspects"] if reports.peers.algorithm.quarantines else []
        rest = evaluator.without([*quarantined, *summary["lost"]])
        reached = scores if rest is evaluator else rest.score(x)
        advice = [*_worse(began if rest is evaluator else rest.at_start, reached)]
        said: dict[str, Any] = {"origin": origin}
        if (learning := evaluator.learning) is not None:
            least = rest.at_optimum.get("loss")
            said |= scores | {
                "measured_on": "training" if learning.data.test_targets is None else "test",
                "start_loss": began.get("loss"),
                "converged": None if least is None else _converged(rest, reached["loss"], least),
            }
            if said["converged"] is False:
                gap = f"its loss is {reached['loss']:.4g}, and the least {least:.4g}"
                gap += "" if rest is evaluator else ", without quarantined and lost sites"
                remedy = _remedy(reports.peers, learning)
                advice.append(f"the run has not converged: {gap}; {remedy}")
            if _gain_of_intercept(learning, x) > _CLOSE * scores["loss"]:
                advice.append("the predictions are off on average; set intercept = true")
        elif evaluator.neural is not None:
            said |= scores | {
                "measured_on": "test" if evaluator.neural.problem.test else "training",
                "start_loss": began.get("loss"),
                "converged": None,
            }
        elif told := _own_scores([node for node in reports.roster.nodes if node.has_result]):
            said |= told | {"measured_on": "training"}
    model = evaluator.blank.fitted(x, origin) if evaluator.blank else _as_told(reports, x, origin)
    return model, {"model": model and said, "advice": advice}


def _choose(
    reports: Reports, ids: Ints, iterates: Floats, suspects: list[int]
) -> tuple[Floats, str] | None:
    """One agent can make a run count as diverged, but need not cost the others their model."""
    finished = {i for i in ids.tolist() if reports.roster.of[i].has_result}
    if not (inside := np.isin(ids, _largest_part(reports, finished))).any():
        return None
    x, whose = consensus(ids[inside], iterates[inside], suspects)
    optimum = reports.evaluator.optimum
    error = 0.0 if optimum is None else float(np.linalg.norm(x - optimum))
    sound = np.isfinite(x).all() and not reports.evaluator.blew_up({"error_max": error}, x[None])
    return (x, whose) if sound else None


def _largest_part(reports: Reports, finished: set[int]) -> list[int]:
    """Where the network has split, each part has learned a model of its own."""
    graph = {
        i: finished.intersection(reports.peers.graph[i]).difference(reports.roster.of[i].lost)
        for i in finished
    }
    largest: list[int] = []
    while len(finished) > len(largest):
        part = hops_from(graph, [min(finished)])
        largest, finished = max(largest, [*part], key=len), finished.difference(part)
    return largest


def _as_told(reports: Reports, x: Floats, origin: str) -> Model | None:
    """A collector with no data takes columns and constants as most of the nodes give them."""
    for text, _ in Counter(text for _, text in sorted(reports.blanks.items())).most_common():
        with suppress(InputError, ValueError):
            blank, problem = parse_model(text, Path("telemetry")), reports.peers.problem
            if isinstance(blank, NeuralModel) and isinstance(problem, TorchSettings):
                blank = blank.as_set(problem, reports.peers.seed)
            return blank.fitted(x, origin)
    return None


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


def _converged(evaluator: Evaluator, loss: float, least: float) -> bool:
    """Whether the gap is small beside the least loss, and beside what there was to learn."""
    data, shares = evaluator.data, evaluator.row_shares
    assert data is not None
    variance = shares @ (data.targets - shares @ data.targets) ** 2
    blind = float(np.log(len(data.classes)) if data.classes else variance / 2)
    # Either may be nearly 0, and no gap would be small beside that.
    fit, learned = max(least, 0.2 if data.classes else blind / 50), max(blind - least, blind / 20)
    return loss - least <= _CLOSE * min(fit, 2 * learned)


def _gain_of_intercept(problem: Learning, x: Floats) -> float:
    """By how much at least the loss would fall if the scores could all be shifted."""
    if problem.blank.preprocessing.intercept:
        return 0.0
    rows = slice(None, None, -(-len(problem.data.targets) // _SAMPLE_ROWS))
    scores = x.reshape(problem.outputs, -1) @ problem.data.features[rows].T
    slope = problem.loss.slope(scores, problem.data.targets[None, rows]).mean(axis=1)
    return float(slope @ slope) / (2 * problem.loss.max_curvature)


def _remedy(peers: Peers, learning: Learning) -> str:
    problem = peers.problem
    assert isinstance(problem, LearningSettings)
    longer = f"rounds = {4 * peers.rounds}"
    if problem.scaling == "none" and _ill_scaled(learning.data.features):
        intercept = "" if problem.intercept else " and intercept = true"
        return f'set scaling = "standard"{intercept} in [problem]'
    if peers.attacks:
        return f"the attacks may be the cause; if not, set {longer}"
    if isinstance(peers.algorithm.step, Schedule):
        return f'set step = "auto" in [algorithm], or {longer}'
    return f"set {longer}, or a larger problem.batch or problem.regularization"


def _ill_scaled(features: Features) -> bool:
    """Whether features differ much in spread, or lie far from 0: either flattens the loss."""
    if not isinstance(features, np.ndarray):
        return False
    sample = features[:: -(-len(features) // _SAMPLE_ROWS)]
    spread, center = sample.std(axis=0), np.abs(sample.mean(axis=0))
    varies = spread > 1e-10 * center
    largest = np.hypot(spread, center).max()
    return bool(varies.any() and largest > 5 * np.quantile(spread[varies], 0.25))
