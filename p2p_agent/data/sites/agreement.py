"""What a site with a file of its own tells the others, and makes of what they tell it."""

from collections.abc import Mapping, Sequence
from functools import partial

from pydantic import ValidationError

from p2p_agent.data.prepare.selection import read_training
from p2p_agent.data.rows import fold, fold_value
from p2p_agent.data.settings import DataSettings, S, Task
from p2p_agent.data.sites import differences, exposure, pooling
from p2p_agent.data.sites.profile import Profile, describe
from p2p_agent.data.sources import sources_of
from p2p_agent.errors import InputError
from p2p_agent.graphs.ids import name_agents

_LAST = 2**31  # after every agent, so that it decides no tie


def own_profiles(
    settings: DataSettings, task: Task, agents: Sequence[int], seed: int
) -> dict[int, bytes]:
    parts, _ = read_training(sources_of(settings, agents), settings, task, seed, partial=True)
    texts = {}
    for agent, part in zip(agents, parts, strict=True):
        profile = describe(part.training, settings, task)
        exposure.note_profile(part.training.source, profile)
        texts[agent] = profile.model_dump_json().encode()
    return texts


def join(
    settings: S,
    task: Task,
    told: Mapping[int, bytes],
    own: Mapping[int, bytes],
    agents: Sequence[int],
    names: Mapping[int, str],
    forgers: int,
) -> tuple[S, list[str]]:
    """The settings that follow from the agreed profiles, and what to warn of.

    `own` are those of this node's files. They are not among the `told` if it came late.
    """
    profiles, refused, called = {}, {}, partial(name_agents, names=names)
    for agent, text in told.items():
        try:
            profiles[agent] = Profile.model_validate_json(text)
        except ValidationError as error:
            refused[agent] = f"describes its rows unsoundly: {error.errors()[0]['msg']:.200}"
    refused |= pooling.bloated(profiles, forgers)
    refused |= pooling.misfits(
        {a: profiles[a] for a in profiles if a not in refused}, settings, task
    )
    fitting = {agent: profile for agent, profile in profiles.items() if agent not in refused}
    ours = {agent: Profile.model_validate_json(text) for agent, text in own.items()}
    for agent, profile in ours.items():
        if why := pooling.misfits(fitting | {_LAST: profile}, settings, task).get(_LAST):
            place = f"{called([agent])}, {sources_of(settings, [agent])[0]}"
            others = f"; the other data is at {called(fitting)}" * bool(fitting)
            raise InputError(f"{place}: {why}{others}")
    warnings = [f"{called([agent])}: {why}" for agent, why in sorted(refused.items())]
    if 2 * len(fitting) <= len(told):
        raise InputError(f"the sites' data do not fit together: {warnings[0]}")
    warnings = [f"{text}; the others go on without its word" for text in warnings]
    if absent := {*agents} - told.keys():
        warnings.append(
            f"{called(absent)} did not come in time to have a say in the scaling,"
            + " or told the sites different things," * bool(forgers)
            + " and counts as a site of the usual size"
        )
    warnings += differences.unshared(
        {
            called([a]): {fold(name): [*map(fold_value, own)] for name, own in p.categories.items()}
            for a, p in fitting.items()
        }
    )

    classes, pinned = pooling.pool(fitting, agents, settings, task, forgers)
    if task.classes > 0 and len(settings.classes or classes or ()) < 2:
        raise InputError(f"problem.data: at every site, every row has the same label, {classes}")
    flaws = [flaw for flaw in pinned.flaws or () if flaw.agent not in own]
    warnings += [f"{called([flaw.agent])}: {flaw.evidence}" for flaw in flaws]
    if any(fitting.get(agent) != profile for agent, profile in ours.items()):
        anew = pooling.flaws(dict(sorted((fitting | ours).items())), settings, task)
        pinned = pinned.changed(flaws=flaws + [flaw for flaw in anew if flaw.agent in own] or None)
    return settings.changed(classes=settings.classes or classes, pinned=pinned), warnings
