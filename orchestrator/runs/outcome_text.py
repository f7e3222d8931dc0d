"""How a run ended, in words for a person."""

import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from orchestrator.folder import Result
from orchestrator.monitor.reading.curves import TITLES
from p2p_agent.data.dataset import in_words
from p2p_agent.files.results import BEST
from p2p_agent.graphs.ids import name_agents, name_shortened
from p2p_agent.problems.catalog import findings, remarks
from p2p_agent.problems.standing import learned_from
from p2p_agent.quoting import printable

_MEASURES = {name: title for name, title in TITLES.items() if name != "loss_mean"}
_MAX_SITES = 20
_NOTABLE_BYTES = 10**7
_SMALLER = "; try a smaller algorithm.step, or problem.learning_rate if an optimizer is used"
_MEASURED_ON = {
    "test": "on rows that no agent trained on",
    "training": "on the training rows; set problem.holdout for an honest score",
}


def exit_code(result: Result) -> int:
    if result.status == "interrupted":
        return 1 if result.summary["stopped_by_silence"] else 130
    return int(result.status == "failed")


def _number(value: float | None) -> str:
    return "not finite" if value is None else f"{value:.4g}"


def describe(result: Result) -> str:
    summary = result.summary
    lines = [
        *findings(summary),
        f"{result.status.capitalize()}: {summary['rounds']:,} rounds of {summary['algorithm']}, "
        f"{summary['agents']:,} agents on {summary['nodes']} node{'s' * (summary['nodes'] > 1)}, "
        f"{summary['rounds_per_second']:,.1f} rounds/s",
    ]
    rows = {}
    for name, words in _MEASURES.items():
        if name in summary["final"]:
            rows[words] = _number(summary["final"][name])
            if (best := summary["optimum"].get(name.removesuffix("_mean"))) is not None:
                rows[words] += f" (at the optimum: {_number(best)})"
    model = summary.get("model") or {}
    for name in ("accuracy", "rmse"):
        if (words := _MEASURES[f"{name}_mean"]) in rows and model.get("measured_on"):
            if not rows[words].startswith(own := _number(model.get(name))):
                rows[words] += f", of the saved model {own}"
            rows[words] += f", {_MEASURED_ON[model['measured_on']]}"
        elif name in model:
            rows[words] = f"{_number(model[name])} on training rows, as the nodes report it"
    if "backdoor_success" in summary["final"]:
        rows[_MEASURES["backdoor_success"]] += " of other classes' rows follow the trigger"
    groups = {
        "attacked": summary["attacked"],
        "look poisoned": summary["suspects"],
        "faulty oracles": [*map(int, summary["faults"])],
        "lost": summary["lost"],
        "left alone": summary["alone"],
    }
    names = {int(agent): name for agent, name in summary.get("names", {}).items()}
    rows |= {words: name_agents(agents, names) for words, agents in groups.items() if agents}
    if edges := summary.get("shortened"):
        rows["shortened"] = name_shortened(edges)
    if summary["first_fault"]:
        rows["first fault"] = summary["first_fault"]
    learned = (model.get("loss") or 0) < 0.99 * (model.get("start_loss") or 0)  # by other steps
    if [*summary["faults"].values()] == [summary["rounds"]] * summary["agents"] and not learned:
        rows["warning"] = "no agent ever got a gradient, so nothing was learned"
    if summary["parts"] > 1:
        rows["split"] = f"into {summary['parts']} parts, each with a model of its own"
    if result.status == "degraded" and not (summary["lost"] or summary["alone"]):
        rows["degraded"] = "some rounds went without some agents; see events.jsonl"
    if result.status == "diverged":
        rows["diverged"] = "the iterates blew up" + _SMALLER * (not summary.get("advice"))
    if result.status == "failed":
        rows["failed"] = (
            f"{summary.get('reason', 'no agent finished')}; see events.jsonl and the nodes' logs"
        )
    if summary.get("stopped_by_silence") and "reason" in summary:
        rows["cause"] = summary["reason"]
    if summary["dropped"]:
        rows["dropped"] = ", ".join(f"{n} {reason}" for reason, n in summary["dropped"].items())
    if (sent := summary.get("sent_bytes", 0)) >= _NOTABLE_BYTES:
        rows["sent"] = f"{sent / 1e6:,.0f} MB between the nodes"
    if summary.get("slow_links"):
        rows["waiting"] = summary["slow_links"]
    if "origin" in model:
        rows["model"] = f"{result.folder / 'model.json'}, {model['origin']}"
    if kept := model.get("best"):
        rows["best model"] = f"{result.folder / BEST}, of round {kept['round']:,}"
    rows["run folder"] = str(result.folder)
    if result.status == "interrupted" and (result.folder / "logs").exists():
        rows["to go on"] = f"p2p-orchestrator resume {shlex.quote(str(result.folder))}"
    lines += [f"  {words:<15} {text}" for words, text in rows.items()]
    lines += remarks(summary)
    lines += _of_sites(summary.get("rows", ()))
    if count := len(summary.get("warnings", ())):
        lines.append(f"  {'warnings':<15} {count}, in {result.folder / 'warnings.txt'}")
    lines += [f"Warning: {advice}." for advice in summary.get("advice", ())]
    lines += [
        f"Warning: {name_agents([agent], names)}: {evidence}"
        for agent, evidence in learned_from(summary).items()
    ]
    return "\n".join(map(printable, lines))


def _of_sites(sites: Sequence[Mapping[str, Any]]) -> list[str]:
    """What became of the rows: in all, and at each site or else those that lost the most."""
    if not sites:
        return []
    total = {
        key: sum(site[key] for site in sites) for key in ("read", "used", "held_out", "left_out")
    }
    lines = [f"  {'rows':<15} {in_words(total)}"]
    shown = [site for site in sites if site["agent"] is not None]
    if len(shown) > _MAX_SITES:
        shown.sort(key=lambda site: (not site["flaw"], -site["left_out"]))
    for site in shown[:_MAX_SITES]:
        name = site["site"] or name_agents([site["agent"]])
        lines.append(
            f"    {name:<13.40} {in_words(site)}" + f": {site['flaw']}" * bool(site["flaw"])
        )
    return lines + ["    the other sites are in summary.json"] * (len(shown) > _MAX_SITES)


def side_by_side(results: Sequence[Result]) -> str:
    names = [name for name in _MEASURES if any(name in r.summary["final"] for r in results)]
    table = [["algorithm", "status", *(_MEASURES[name] for name in names)]]
    for result in results:
        final = result.summary["final"]
        numbers = [_number(final[name]) if name in final else "" for name in names]
        table.append([result.summary["algorithm"], result.status, *numbers])
    return "\n".join("".join(f"{cell:<16}" for cell in row).rstrip() for row in table)
