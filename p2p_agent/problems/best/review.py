"""At a run's end: has it spoiled its model, and was there a better one?"""

import math
import shutil
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from p2p_agent.arrays import Floats
from p2p_agent.problems.best.keeper import Keeper
from p2p_agent.problems.marks import Marks
from p2p_agent.problems.model import FILE, Model

_ROWS, _GROUPS = 1000, 25
_SKILLED = 0.3  # a correlation
_LEFT = 0.25  # of the best's skill
# Times the loss at the start. Wrong labels give about 10, and features on another scale more.
_BLOWN, _AT_A_SITE, _AT_A_SUSPECT = 1.5, 30.0, 1e5


@dataclass(frozen=True)
class Review:
    advice: list[str] = field(default_factory=list)
    best: Model | None = None
    scores: dict[str, Any] = field(default_factory=dict)

    def added_to(self, summary: dict[str, Any]) -> dict[str, Any]:
        model = summary["model"]
        if self.best:
            model = (model or {}) | {"best": self.scores}
        return summary | {"model": model, "advice": [*summary.get("advice", ()), *self.advice]}

    def save(self, folder: Path) -> None:
        if (folder / FILE).exists():  # from before the run was resumed
            shutil.rmtree(folder)
        if self.best:
            folder.mkdir(exist_ok=True)
            self.best.save(folder)


def review(keeper: Keeper, x: Floats | None, suspects: Collection[int], overflows: bool) -> Review:
    """There is no `x` if the run has diverged. `overflows`: gradients did at every agent here."""
    examiner, block = keeper.examiner, keeper.problem.block
    whole = len(block.agents) == len(block.graph)
    if x is not None and not overflows and _looks_well(keeper, x):
        return Review()

    def marks(x: Floats, test: bool = examiner.has_test) -> Marks:
        return examiner.marks(x, _ROWS, test, suspects, _GROUPS)

    t, kept = keeper.read()
    if not (best := marks(kept)).rows:
        return Review()
    rows = f"{best.rows:,} {'test' if examiner.has_test else 'training'} rows"
    remedy, better = examiner.remedy(keeper.algorithm), True
    if x is None or not math.isfinite((last := marks(x)).loss):
        if x is not None and not math.isfinite(best.loss):
            return Review()  # the rows are at fault
        trouble = "the run diverged"
    else:
        start = marks(keeper.start()) if t else best
        better = last.behind(best, start.loss) >= 1 and last.differs(best)
        trusted = whole or not {*suspects}.issuperset(block.agents)
        overfits = better and examiner.has_test and marks(x, False).loss <= marks(kept, False).loss
        name = last.measure
        # A collapse can make every site look poisoned. Test rows cannot have been learned by heart.
        collapsed = (trusted or examiner.has_test) and _lost_its_skill(last, best)
        if better and (whole or collapsed or (trusted and overfits)):
            trouble = (
                f"the run ended far worse than it had been: {name} {last.scores[name]:.4g} against "
                f"{best.scores[name]:.4g} on {rows}"
            )
            trouble += f", and it gives them all the same {last.constant}" * bool(last.constant)
            if overfits and not last.constant:
                trouble += ", while it fits its training rows better"
                remedy = f"fewer rounds, or {remedy}"
        elif last.constant and (trusted or better):
            trouble = f"the model gives all of {rows} the same {last.constant}, though labels vary"
            if not better:
                remedy += "; or more rounds, if its loss was still falling"
        elif _blown_up(last, start, _BLOWN if whole else _AT_A_SITE if trusted else _AT_A_SUSPECT):
            trouble = f"the loss blew up, from {start.loss:.4g} to {last.loss:.4g} on {rows}"
            better = True
        elif _out_of_reach(last, start.loss):
            return Review(
                [
                    f"the model misses by {last.scores['rmse']:.4g} on {rows}, whose labels vary by"
                    f" only {last.variance**0.5:.4g}. Centre and scale the labels, or train longer"
                ]
            )
        elif overflows and _unmoved(last, start):
            trouble, better = "the steps blew up, and the model is no better than it began", True
        else:
            return Review()
        better = better or _blown_up(last, start, _BLOWN)
    if not (better and (blank := keeper.problem.blank)):
        return Review([f"{trouble}, and there never was a better one. Try {remedy}"])
    which = f"that of round {t:,}" if t else "the one that it began with"
    measured_on = "test" if examiner.has_test else "training"
    return Review(
        [f"{trouble}. Its best model, {which}, is in best/. Try {remedy}"],
        blank.fitted(kept, f"the best that was scored, after {t:,} rounds"),
        {"round": t, "measured_on": measured_on, "rows": best.rows, **best.scores},
    )


def _looks_well(keeper: Keeper, x: Floats) -> bool:
    """On few rows, which spares most runs the larger sample."""
    last, start_loss = keeper.look(x), keeper.start_loss
    close = last.behind(keeper.marks, start_loss) < 0.5
    sound = not last.constant and not _out_of_reach(last, start_loss)
    return close and sound and last.loss <= start_loss + abs(start_loss) / 4


def _lost_its_skill(last: Marks, best: Marks) -> bool:
    """A site's rows also fare worse as the model comes to serve the others.

    Its predictions then still follow the labels, or if those are poisoned, run against them.
    """
    noise = 3 / last.rows**0.5
    return best.skill > max(_SKILLED, noise) and -noise < last.skill < _LEFT * best.skill


def _blown_up(last: Marks, start: Marks, factor: float) -> bool:
    high = last.loss > factor * start.loss > 0 and last.differs(start, in_loss=True)
    return high and not abs(last.skill) > _SKILLED


def _out_of_reach(last: Marks, start_loss: float) -> bool:
    """An optimizer's steps have a length of their own, whatever the labels' unit."""
    far = last.measure == "rmse" and last.scores["rmse"] ** 2 > 10 * last.variance > 0
    return far and last.loss > start_loss / 2


def _unmoved(last: Marks, start: Marks) -> bool:
    return abs(last.loss - start.loss) <= 0.01 * abs(start.loss)
