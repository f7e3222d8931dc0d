"""A node's own model, and how well it fits the node's own rows."""

from collections.abc import Collection
from typing import Any

from p2p_agent.arrays import Floats, Ints
from p2p_agent.problems.consensus import consensus
from p2p_agent.problems.model import Model
from p2p_agent.problems.oracle import Problem


def own_model(
    problem: Problem, final: tuple[Ints, Floats] | None, suspects: Collection[int], rounds: int
) -> tuple[Model | None, dict[str, Any] | None]:
    """The model, and what `summary.json` says of it."""
    if problem.blank is None or final is None or not len(final[0]):
        return None, None
    x, whose = consensus(*final, suspects)
    origin = f"{whose} after {rounds:,} rounds"
    return problem.blank.fitted(x, origin), {"origin": origin, **problem.scores(x, rounds)}


def score_words(scores: dict[str, Any]) -> str:
    """A line for the log, or nothing if the problem has no scores."""
    return "; ".join(
        f"on {score['rows']:,} {rows} rows: "
        + ", ".join(f"{name} {value:.4g}" for name, value in score.items() if name != "rows")
        for rows in ("training", "test")
        if (score := scores.get(rows))
    )
