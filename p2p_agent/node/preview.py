"""What a node would tell the others of its rows before the rounds. It opens no socket."""

import json
from collections.abc import Sequence
from pathlib import Path

from p2p_agent.errors import InputError
from p2p_agent.graphs.ids import name_agents
from p2p_agent.node.agreement import own_profiles
from p2p_agent.quoting import printable
from p2p_agent.settings.peers import read_peers


def preview(agents: Sequence[int], peers_file: Path, data: Path | None) -> str:
    peers = read_peers(peers_file)
    if unknown := set(agents).difference(peers.graph):
        raise InputError(f"--id: {peers_file} has no {name_agents(unknown)}")
    if peers.privacy is not None:
        return "With [privacy] no profile is sent: the sites agree by masked sums."
    if data is not None:
        peers = peers.replace(problem=peers.problem.with_data(data))
    if not (own := own_profiles(peers, agents, Path(), resuming=False)):
        return (
            "No profile is sent before the rounds. The rounds and the finish still tell the other"
            " sites of this one's rows, as docs/threat-model.md says."
        )
    lines = []
    for agent, text in own.items():
        lines.append(f"The profile of {peers.called([agent])}, which every other site gets:")
        fields = json.loads(text).items()
        lines += [f"  {key}: {json.dumps(value, ensure_ascii=False)}" for key, value in fields]
    if any(line.startswith("  moments:") for line in lines):
        lines.append(
            "`moments` has, for each column of numbers: the count, the mean and the sum of squares"
            " about it; then the count, mean and deviation of log |x| where x is not 0."
        )
    if peers.problem.agreement_stages > 1:
        lines.append("Once the columns are agreed, their means and cross products follow.")
    return "\n".join(map(printable, lines))
