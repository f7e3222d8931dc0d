"""Keys that are valid, and that other keys leave with no effect.

A peers file spells out every default, so only a value other than the default counts as set.
"""

from collections.abc import Iterator

from p2p_agent.algorithms.settings import Schedule
from p2p_agent.errors import InputError
from p2p_agent.files.schema import Schema
from p2p_agent.settings.problems import LearningSettings
from p2p_agent.settings.run import RunSettings

_PARTITION_OF = {"partition_column": "column", "concentration": "dirichlet"}


def check_partition(settings: RunSettings) -> None:
    """Who writes how to split the rows, and no `partition`, does not mean all to share them."""
    written = settings.problem.model_fields_set
    for key, partition in _PARTITION_OF.items():
        if key in written and getattr(settings.problem, key) and "partition" not in written:
            raise InputError(
                f'problem.{key} needs partition = "{partition}"; without it, every agent would'
                " hold all the rows"
            )


def idle_keys(settings: RunSettings, agents: int) -> Iterator[str]:
    """A sentence for each such key, in a network of so many `agents`."""
    for table, name, key, cause in _causes(settings, agents):
        if getattr(table, key) != type(table).model_fields[key].default:
            yield f"{name}.{key} has no effect {cause}"


def _causes(settings: RunSettings, agents: int) -> Iterator[tuple[Schema, str, str, str]]:
    problem, algorithm = settings.problem, settings.algorithm
    if isinstance(problem, LearningSettings):
        split = f'with partition = "{problem.partition}"'
        for key, partition in _PARTITION_OF.items():
            if problem.partition != partition:
                yield problem, "problem", key, f'{split}; it needs "{partition}"'
        if problem.partition == "shared":
            yield problem, "problem", "max_share", split
        elif problem.weighting == "equal":
            yield problem, "problem", "max_share", 'with weighting = "equal"'
        if (pinned := problem.pinned) and problem.scaling != "standard":
            yield pinned, "problem.pinned", "deviations", 'without scaling = "standard"'
            if problem.missing != "mean":
                yield pinned, "problem.pinned", "means", 'without scaling = "standard"'
        if pinned and not problem.categorical:
            yield pinned, "problem.pinned", "categories", "without problem.categorical"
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
