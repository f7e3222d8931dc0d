"""Made-up hospitals, a study of them with no sockets, and the pooled fit to hold it against."""

import tempfile
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from orchestrator.study.running import FAMILIES, ROUNDS
from orchestrator.topology.graphs import graph_for
from orchestrator.topology.network import Network, load_network
from p2p_agent.engine import Engine
from p2p_agent.node.engines import conclude_alone, make_engine
from p2p_agent.node.private.program import Program, new_session
from p2p_agent.privacy.record import Entries, Record

TRUTH = {"arm[T.b]": -0.5, "age": 0.03, "bmi": 0.05, "male": 0.3}
_TERMS = "arm + age + bmi + male"
FORMULAS = {
    "logistic": f"died ~ {_TERMS}",
    "gaussian": f"sbp ~ {_TERMS}",
    "poisson": f"visits ~ {_TERMS} + offset(log(years))",
    "cox": f"Surv(days, event) ~ {_TERMS}",
}


def hospitals(
    seed: int, sizes: Sequence[int], level: float = -1, levels: float = 0, slopes: float = 0
) -> Any:
    """They differ in their patients' age, sex and arm.

    `levels` is the deviation of their intercepts, and `slopes` that of a factor on all effects.
    """
    rng, parts = np.random.default_rng(seed), []
    for site, rows in enumerate(sizes):
        age = rng.normal(rng.normal(60, 10), rng.uniform(6, 14), rows).round()
        bmi = rng.normal(rng.normal(27, 1.5), 4, rows).round(1)
        male, treated = (rng.random(rows) < rng.beta(4, 4) for _ in range(2))
        effects = np.c_[treated, age - 60, bmi - 27, male] @ [*TRUTH.values()]
        score = effects * rng.normal(1, slopes) + rng.normal(0, levels)
        years = rng.uniform(0.5, 3, rows).round(2)
        lasts, leaves = rng.exponential(400 * np.exp(-score)), rng.uniform(100, 1200, rows)
        columns = {
            "site": f"h{site:02}",
            "arm": np.where(treated, "b", "a"),
            "age": age,
            "bmi": bmi,
            "male": male.astype(int),
            "years": years,
            "died": (rng.logistic(size=rows) < level + score).astype(int),
            "sbp": (12 + score + rng.standard_normal(rows)).round(2),
            "visits": rng.poisson(years * np.exp(score)),
            "days": np.ceil(np.minimum(lasts, leaves)),
            "event": (lasts < leaves).astype(int),
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def simulated(
    frame: Any, problem: Mapping[str, Any], site: str = "site", rounds: int = ROUNDS, **rest: Any
) -> Any:
    """The model of a run with all sites in this process. It has the bits of a real one."""
    with tempfile.TemporaryDirectory() as folder, np.errstate(all="ignore"):
        frame.to_parquet(data := Path(folder, "rows.parquet"))
        where = {"data": str(data), "partition": "column", "partition_column": site}
        topology = {"graph": graph_for(frame[site].nunique()), "problem": {**problem, **where}}
        network = load_network({"rounds": rounds, **topology, **rest}, {})
        engine = _privately(network) if network.topology.privacy else _openly(network)
    blank: Any = engine.problem.blank
    return blank.fitted(np.median(engine.x, axis=0), blank.origin)


def _openly(network: Network) -> Engine:
    engine = make_engine(network.topology, network.graph, list(network.graph))
    for t in range(network.topology.rounds):
        engine.step(t)
        engine.mix()
    conclude_alone(engine, network.topology.rounds, network.names)
    return engine


class Unread:
    def note(self, text: str) -> None:
        """Nobody reads the log of a made-up site."""

    confide = note


def _privately(network: Network) -> Engine:
    peers = network.peers([agents := [*network.graph]], ["ipc:///0"])
    session = new_session(peers, agents, None, Record(Entries(), lambda *_: None))
    talk = (program := Program(peers, agents, session, Unread()))()
    with suppress(StopIteration):
        _, texts = next(talk)
        while True:
            _, texts = talk.send(texts)
    assert program.engine
    return program.engine


def problem(family: str, formula: str = "", **options: Any) -> dict[str, Any]:
    return {"kind": FAMILIES[family], "formula": formula or FORMULAS[family], **options}


def named(model: Any) -> list[int]:
    return [site.agent for site in model.sites if site.state == "left out"]


def table_of(table: Any) -> Any:
    return pd.DataFrame(table.rows()).set_index("term")


def pooled(frame: Any, study: Mapping[str, Any], site: str = "site") -> Any:
    """statsmodels' `estimate` and `std_error` of each term; for robust Cox models, lifelines'."""
    import formulaic
    import statsmodels.api as sm

    outcome, _, terms = study["formula"].partition("~")
    robust, effects = study.get("robust"), study.get("site_effects") and study["kind"] != "cox"
    frame, context = frame.dropna(subset=site), {"offset": np.asarray, "Surv": _side_by_side}
    text = f"{outcome} ~ {terms}" + f" + C({site})" * bool(effects)
    y, x = formulaic.model_matrix(text, frame, context=context)
    offsets = [name for name in x.columns if name.startswith("offset(")]
    offset, x, y = x[offsets].sum(axis=1), pd.DataFrame(x).drop(columns=offsets), pd.DataFrame(y)
    sites, last = frame.loc[x.index, site], y.iloc[:, -1]
    with warnings.catch_warnings(action="ignore"):
        if study["kind"] == "cox":
            x, events = x.drop(columns="Intercept"), last == last.max()
            if robust:
                return _lifelines(x.assign(_time=y.iloc[:, 0], _event=events, _site=sites))
            fit = sm.PHReg(y.iloc[:, 0], x, events, strata=sites, ties="efron").fit(tol=1e-13)
        elif study["kind"] == "least-squares":
            fit = sm.OLS(last - offset, x).fit(cov_type="HC0" if robust else "nonrobust")
        else:
            family = sm.families.Binomial if study["kind"] == "logistic" else sm.families.Poisson
            model = sm.GLM(last, x, family(), offset)
            fit = model.fit(cov_type="HC0" if robust else "nonrobust", tol=1e-11)
    return pd.DataFrame({"estimate": fit.params, "std_error": fit.bse}, index=x.columns)


def _side_by_side(time: Any, event: Any) -> Any:
    return {"time": time, "event": event}


def _lifelines(frame: Any) -> Any:
    from lifelines import CoxPHFitter

    options = {"strata": "_site", "robust": True, "fit_options": {"precision": 1e-11}}
    fit = CoxPHFitter().fit(frame, "_time", "_event", **options)
    return pd.DataFrame({"estimate": fit.params_, "std_error": fit.standard_errors_})


def distances(ours: Any, theirs: Any) -> tuple[float, float]:
    """The largest difference of estimates in standard errors, and of those as a share.

    A site effect whose estimate is infinite has no row of ours; all other terms must match.
    """
    ours = ours.rename(lambda term: term.replace(".0]", "]"))
    theirs = theirs.rename(lambda term: term.replace(".0]", "]"))
    infinite = [term for term in theirs.index if term not in ours.index and term.startswith("C(")]
    if len(infinite) and theirs["estimate"].abs().get("Intercept", 0) > 15:
        shared = [t for t in ours.index if t != "Intercept" and t[:4] != infinite[0][:4]]
        ours, theirs = ours.loc[shared], theirs.loc[shared]  # their reference site is such a one
    else:
        theirs = theirs.drop(infinite)
    assert [*ours.index] == [*theirs.index] or {*ours.index} == {*theirs.index}
    errors = theirs["std_error"]
    moved = ((ours["estimate"] - theirs["estimate"]) / errors).abs().max()
    return float(moved), float((ours["std_error"] / errors - 1).abs().max())
