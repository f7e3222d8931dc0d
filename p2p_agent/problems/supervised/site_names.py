"""Match the values of a partition column with the agents, and name the agents after them."""

import logging
from collections.abc import Mapping, Sequence

from p2p_agent import input_warnings
from p2p_agent.data.dataset import load
from p2p_agent.data.rows import fold, spell
from p2p_agent.data.settings import Pinned, S, Task
from p2p_agent.errors import InputError
from p2p_agent.quoting import listing

log = logging.getLogger(__name__)


def name_sites(
    problem: S, task: Task, agents: Sequence[int], names: Mapping[int, str], seed: int
) -> tuple[S, Mapping[int, str]]:
    """Agents that the graph has named get the rows of their names."""
    if problem.partition != "column" or not all(path.exists() for path in problem.files(agents)):
        return problem, names
    with input_warnings.held_back():  # the sites may yet change
        tallies = load(problem, task, agents, agents, seed).tallies
    values = [tally.name for tally in tallies if tally.agent is not None]
    if not names:
        own = (values[at :: len(agents)] for at in range(len(agents)))
        spelt = ["+".join(some[:3] + ["..."] * (len(some) > 3)) for some in own]
        prefix = "site " * all(value.isdecimal() for value in values)  # not to be taken for ids
        return problem, {agent: prefix + name for agent, name in zip(agents, spelt, strict=True)}

    pinned, known = problem.pinned or Pinned(), {fold(value): value for value in values}
    given = {agent: names.get(agent, "") for agent in agents}
    matches = {
        a: known.get(fold(name)) or known.get(fold(spell(name))) for a, name in given.items()
    }
    sites = [site for site in matches.values() if site is not None]
    column = f"column {problem.partition_column!r}"
    if pinned.sites or sites == values:
        return problem, names
    if not sites:
        text = "no agent is named after a value of %s, %s, so these go to the agents in order"
        log.warning(text, column, listing(values))
        return problem, names
    if len(set(sites)) < len(agents):
        others = [names.get(agent, str(agent)) for agent in agents if matches[agent] is None]
        cause = f"no row has the names {listing(others)}" if others else "two agents share a name"
        raise InputError(f"graph: in {column}, {cause}; its values are {listing(values)}")
    return problem.changed(pinned=pinned.changed(sites=sites)), names
