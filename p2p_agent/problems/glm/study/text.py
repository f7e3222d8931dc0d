"""A study's result, for a terminal or a log."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from p2p_agent.problems.standing import Standing
from p2p_agent.quoting import aligned, figure

_MEASURES = {
    "auc": "AUC",
    "concordance": "concordance within sites",
    "r_squared": "R-squared",
    "dispersion": "dispersion",
}
_SITE_EFFECTS_SHOWN = 12
DISAGREE = 4  # standard errors


def in_words(study: Mapping[str, Any], told: Sequence[Mapping[str, Any]]) -> list[str]:
    sites = {site.agent: site for site in map(Standing.model_validate, told)}
    used = [site for site in sites.values() if site.state == "used"]
    lines = [""] * (len(used) < len(sites))
    family = f"{study['family'].capitalize()} regression" + ", stratified by site" * (
        study["family"] == "cox"
    )
    lines += [f"{family}: {study['formula']}"]
    lines += [f"The event is {study['event']}."] if study["event"] else []
    lines += ["", *_table(study), ""]

    counts = [f"n = {study['n']:,} at {len(used):,} site{'s' * (len(used) > 1)}"]
    counts += [] if study["events"] is None else [f"{study['events']:,} events"]
    counts += [f"log-likelihood {study['log_likelihood']:.2f}", f"AIC {study['aic']:.2f}"]
    counts += [
        f"{title} {study[key]:.3f}" for key, title in _MEASURES.items() if study[key] is not None
    ]
    lines += [", ".join(counts)] + ["The standard errors are robust (sandwich)."] * study["robust"]
    dropped = sum((Counter(site.dropped) for site in sites.values()), Counter[str]())
    if dropped:
        causes = ", ".join(f"{count:,} lack {column}" for column, count in dropped.items())
        lines.append(f"Rows dropped as incomplete: {causes}.")
    shifts = [
        (abs(shift), shift, int(agent), row["term"])
        for agent, own in study["influence"].items()
        for shift, row in zip(own, study["coefficients"], strict=False)
    ]
    if shifts:
        _, shift, agent, term = max(shifts)
        lines.append(
            f"Most influential: without {sites[agent].called}, {term} would move by about"
            f" {shift:+.1f} standard errors."
            + " The sites disagree: check its rows."
            * (abs(shift) > DISAGREE)
        )
    if study["all_sites_failure"]:
        lines.append(f"With all sites there is no table: {study['all_sites_failure']}.")
    return [*lines, *(f"Warning: {text}." for text in study["warnings"]), ""]


def _table(study: Mapping[str, Any]) -> list[str]:
    def interval(row: Mapping[str, Any] | None) -> list[str]:
        ends = [row[key] for key in ("estimate", "conf_low", "conf_high")] if row else []
        ends = [math.exp(min(end, 700)) for end in ends] if study["ratio"] else ends
        return [figure(ends[0]), f"{figure(ends[1])} to {figure(ends[2])}"] if ends else ["", ""]

    others = {row["term"]: row for row in study["all_sites"] or ()}
    rows, width = study["coefficients"], len(next(iter(study["influence"].values()), ()))
    hidden = len(rows) - width if width and len(rows) - width > _SITE_EFFECTS_SHOWN else 0
    head = ["term", study["ratio"] or "estimate", "95% interval", "p"]
    head += ["estimate"] * bool(study["ratio"]) + ["std. error"]
    table = [head + ["with all sites", "95% interval"] * bool(others)]
    for row in rows[: len(rows) - hidden]:
        chance = "<0.001" if row["p_value"] < 0.001 else f"{row['p_value']:.3f}"
        cells = [row["term"], *interval(row), chance]
        cells += [figure(row["estimate"])] * bool(study["ratio"]) + [figure(row["std_error"])]
        table.append(cells + interval(others.get(row["term"])) * bool(others))
    return aligned(table) + [f"and {hidden} site effects, in coefficients.csv"] * bool(hidden)
