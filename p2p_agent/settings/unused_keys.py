"""Keys that are valid, and that other keys leave with no effect.

A peers file spells out every default, so only a value other than the default counts as set.
"""

from collections.abc import Iterator

from p2p_agent.algorithms.settings import Schedule
from p2p_agent.problems.kind import IdleKey
from p2p_agent.settings.run import RunSettings


def idle_keys(settings: RunSettings, agents: int) -> Iterator[str]:
    """A sentence for each such key, in a network of so many `agents`."""
    for table, name, key, cause in _causes(settings, agents):
        if getattr(table, key) != type(table).model_fields[key].default:
            yield f"{name}.{key} has no effect {cause}"


def _causes(settings: RunSettings, agents: int) -> Iterator[IdleKey]:
    problem, algorithm = settings.problem, settings.algorithm
    yield from problem.idle_keys()
    if not any(isinstance(one, Schedule) and one.decay for one in algorithm.schedules):
        yield algorithm, "algorithm", "offset", "without a written schedule that decays"
    for index, attack in enumerate(settings.attacks):
        name = f"attacks[{index}]"
        if attack.period is None:
            yield attack, name, "duty", "without period"
        elif attack.period - 1 < attack.duty * attack.period and attack.duty < 1:
            yield attack, name, "period", f"with duty = {attack.duty}: no round is left off"
        if attack.kind == "forge" and not attack.omniscient:
            for key in ("scale", "disguised"):
                yield attack, name, key, f'with strategy = "{attack.strategy}"'
        if attack.start >= settings.rounds:
            yield attack, name, "kind", f"as start = {attack.start} is past the last round"
        if attack.fraction and not round(attack.fraction * agents):
            yield (
                attack,
                name,
                "fraction",
                f"as {attack.fraction} of {agents} agents rounds to none",
            )
