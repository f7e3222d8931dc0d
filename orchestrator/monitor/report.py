"""One HTML file that overlays runs, and needs neither a server nor a network."""

import html
import json
import re
from collections.abc import Sequence
from string import Template
from typing import Any

from orchestrator.monitor.reading.curves import LINEAR, TITLES
from orchestrator.monitor.reading.overlay import Run
from orchestrator.monitor.web.assets import STATIC, plotly_script
from p2p_agent.errors import InputError
from p2p_agent.files.results import strict
from p2p_agent.problems.catalog import load_model, recorded_map
from p2p_agent.quoting import printable

_MODULES = ("dom.js", "words.js", "plot.js", "map.js", "study.js", "report.js")


def report(runs: Sequence[Run]) -> str:
    def asset(name: str) -> str:
        return (STATIC / name).read_text("utf-8")

    titles = {name: title for name, title in TITLES.items() if name != "loss_mean"}
    if any("loss_mean" in run.curves and "gap_mean" not in run.curves for run in runs):
        titles = TITLES
    data = {"runs": [*map(_entry, runs)], "titles": titles, "linear": LINEAR}
    names = {run.status.name for run in runs}
    title = (names.pop() if len(names) == 1 else None) or f"{len(runs)} run{'s' * (len(runs) > 1)}"
    return Template(asset("report.html")).substitute(
        title=html.escape(printable(title)),
        theme=asset("theme.css") + asset("map.css") + asset("study.css"),
        data=json.dumps(data).replace("<", "\\u003c"),
        plotly=plotly_script().read_text("utf-8"),
        script=re.sub(r"(?m)^import .*\n", "", "".join(map(asset, _MODULES))),
    )


def _study(run: Run) -> dict[str, Any]:
    """From the model, which is checked as it is read. Most runs have none of this."""
    try:
        reported = (
            load_model(run.folder).reported()
            if run.folder and (run.folder / "coefficients.csv").exists()
            else {}
        )
    except InputError:
        return {}
    return {key: strict(reported[key]) for key in ("study", "sites") if key in reported}


def _entry(run: Run) -> dict[str, Any]:
    status = run.status
    return {
        "label": run.label,
        "color": run.color,
        "dash": run.dash,
        "status": "abandoned" if status.stale_s else status.status,
        "agents": len(status.ids),
        "round": status.round,
        "rounds_per_second": status.rounds_per_second,
        "attacked": status.attacked,
        "suspects": status.having("suspect"),
        "lost": status.in_state("lost"),
        "field": run.folder and recorded_map(run.folder),
        **_study(run),
        "metrics": status.metrics,
        "curves": {n: run.curves[n] for n in ("round", "seconds", *TITLES) if n in run.curves},
    }
