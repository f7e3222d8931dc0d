import json
import math
import textwrap
from dataclasses import asdict
from pathlib import Path

import click

from orchestrator.commands import _options as options
from orchestrator.experiments.theorem import Findings, examine, percent
from orchestrator.topology.network import Network, blaming, load_network
from p2p_agent.algorithms.breakdown import PER_FORGER, denser_graph
from p2p_agent.algorithms.settings import Descent
from p2p_agent.graphs.ids import name_agents
from p2p_agent.quoting import printable

_VERDICTS = {
    "inside": "The theorem covers it: every agent, attacked or not, converges to the honest "
    "agents' minimizer almost surely.",
    "outside": "The theorem does not cover it, because of: {unmet}. It may converge all the "
    "same; `p2p-orchestrator compare` measures that.",
    "unknown": "Whether the theorem covers it depends on your oracle, which is not run here.",
}
_MARKS = {True: "yes", False: "NO", None: "?"}
_SCOPE = (
    "The theorem (Yu and Kar, arXiv:2210.15821) is about CLIP-VRG only. It covers corrupted "
    "gradients, not a node that forges its messages."
)


@click.command("check")
@options.topology
@click.option("--json", "as_json", is_flag=True, help="Print the findings as JSON.")
@options.assignments
def command(topology: Path, as_json: bool, assignments: tuple[str, ...]) -> int:
    """Validate a topology file, and say what is proved for it."""
    network = load_network(topology, options.changes(assignments))
    with blaming(topology):
        findings = examine(network)
    if as_json:
        content = {k: None if v == math.inf else v for k, v in asdict(findings).items()}
        click.echo(json.dumps({"format": 1} | content | {"scope": _SCOPE}, allow_nan=False))
        return 0
    unmet = ", ".join(name for name, c in findings.conditions.items() if c.holds is False)
    _say("", f"{topology} is valid. {_VERDICTS[findings.verdict].format(unmet=unmet)}")
    click.echo()
    for name, condition in findings.conditions.items():
        _say(f"  {_MARKS[condition.holds]:<4}{name:<11}", condition.words)
    click.echo()
    for name, words in _figures(findings, network).items():
        _say(f"  {name:<15}", words)
    click.echo()
    _say("", _SCOPE)
    return 0


def _figures(found: Findings, network: Network) -> dict[str, str]:
    gap = found.spectral_gap
    halving = math.ceil(math.log(0.5) / math.log1p(-gap)) if 0 < gap < 0.5 else 1
    cut = "None: the graph stays connected without any one agent."
    if found.cut_agents:
        named = [network.names[i] for i in found.cut_agents if i in network.names]
        names = f" ({textwrap.shorten(', '.join(named), 200)})" if named else ""
        which = "any of " * (len(found.cut_agents) > 1) + name_agents(found.cut_agents)
        cut = f"Losing {which}{names} would split the graph."
    figures = {
        "size": f"{found.agents:,} agents, {found.edges:,} edges, {found.dimension:,} unknowns",
        "spectral gap": f"{gap:.3g}: mixing halves any disagreement within {halving:,} "
        f"round{'s' * (halving > 1)}."
        if found.spectral_gap_settled
        else f"Below {gap:.3g}; the graph mixes too slowly for a closer figure.",
        "cut agents": cut,
        "forgers": _forgers(found, network.topology.algorithm),
    }
    if found.kappa is None or found.tolerated_share_summed is None:
        return figures | {"kappa": "Unknown."}
    return figures | {
        "kappa": f"{found.kappa:.4g}: the theorem's condition number, with L = "
        f"{found.smoothness:.3g} for each agent and mu = {found.strong_convexity:.3g}.",
        "summed kappa": f"{found.kappa_summed:.4g}: that of the honest agents' summed Hessian. "
        f"In kappa's place it would allow {percent(found.tolerated_share_summed)} attacked"
        + (", which is not proved." if found.kappa != found.kappa_summed else " too."),
    }


def _forgers(found: Findings, algorithm: Descent) -> str:
    asked = algorithm.forgers
    words = (
        f"Mixing on this graph is proved to withstand {found.proved_forgers}: its connectivity is "
        f"{found.connectivity:.3g}, and must be above {PER_FORGER} times their number."
    )
    if not asked:
        return f"{words} The defence is off, as algorithm.forgers is 0."
    if not algorithm.shortens:
        return f"{words} That is for clip-vrg and dsgd; this rule screens messages in its own way."
    if asked > found.proved_forgers:
        return f"{words} algorithm.forgers is {asked}. {denser_graph(found.agents, asked)}"
    return f"{words} That covers algorithm.forgers = {asked}."


def _say(label: str, words: str) -> None:
    click.echo(click.wrap_text(printable(words), 80, label, " " * len(label)))
