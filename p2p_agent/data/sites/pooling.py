"""From the sites' profiles to the preprocessing that pooling their rows would give.

It is a pure function. The orchestrator calls it on the files, and each node on what it is told.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from statistics import median_low
from typing import NamedTuple

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.data.prepare import labels
from p2p_agent.data.rows import fold, fold_value, in_order, slots_of, spell
from p2p_agent.data.screening import units
from p2p_agent.data.settings import REST, DataSettings, Flaw, Pinned, Task
from p2p_agent.data.sites.profile import Profile, needs_means, needs_moments
from p2p_agent.quoting import listing

_MAX_WEIGHT = 100  # of one site in the means and deviations, against all the others together
_MAX_GROWTH, _FEW = 4, 10  # against forgers; fewer features or labels count as so many

Profiles = Mapping[int, Profile]


class Pooled(NamedTuple):
    classes: list[str | list[str]] | None  # unless the settings list them
    pinned: Pinned


def misfits(profiles: Profiles, settings: DataSettings, task: Task) -> dict[int, str]:
    """Why each site cannot be pooled with the most of the others; of equals, the first decides."""
    if not profiles:
        return {}
    shapes = {agent: _shape(profile) for agent, profile in sorted(profiles.items())}
    usual = Counter(shapes.values()).most_common(1)[0][0]
    model = profiles[next(agent for agent, shape in shapes.items() if shape == usual)]
    found = {agent: misfit(profiles[agent], model, settings) for agent in shapes}
    held = {agent: {*map(fold_value, profiles[agent].labels)} for agent in shapes}
    votes = Counter(word for agent in shapes if not found[agent] for word in sorted(held[agent]))
    classes = dict(votes.most_common(most := task.classes))
    for agent in shapes:
        if odd := [word for word in profiles[agent].labels if fold_value(word) not in classes]:
            found[agent] = found[agent] or (
                f"has the labels {listing(odd)} beside the {most} classes {listing([*classes])};"
                " choose or merge them with classes = [...]"
                + ', or use kind = "softmax"'
                * (task.classes == 2)
            )
    return {agent: why for agent, why in found.items() if why}


def misfit(profile: Profile, model: Profile, settings: DataSettings) -> str:
    """Why `profile` cannot be pooled with `model`, or nothing."""
    if _kind(profile) != _kind(model):
        return f"holds {_kind(profile)}, and the other data {_kind(model)}"
    expected = (settings.pinned and settings.pinned.columns) or model.columns
    own, usual = ({fold(name): name for name in one or ()} for one in (profile.columns, expected))
    absent = [name for key, name in usual.items() if key not in own]
    extra = [name for key, name in own.items() if key not in usual]
    if absent:
        lacks = f"lacks the columns {listing(absent)} of the other data"
        return lacks + f", and has {listing(extra)}" * bool(extra)
    if extra:
        return f"has columns that the other data lacks; set ignore = {listing(extra)}"
    if differing := {*map(fold, profile.categories)} ^ {*map(fold, model.categories)}:
        return f"differs from the other data in whether {listing(sorted(differing))} is categorical"
    if profile.width != model.width and not profile.sparse:
        return f"has {profile.width} features, where the rest of the data has {model.width}"
    if profile.moments is None and needs_moments(settings, profile.width):
        return "gives no means, so its [problem] differs in scaling, missing or outliers"
    return ""


def _kind(profile: Profile) -> str:
    return "LIBSVM rows" if profile.sparse else "arrays" if profile.columns is None else "a table"


def _shape(profile: Profile) -> object:
    names = [frozenset(map(fold, part)) for part in (profile.columns or (), profile.categories)]
    return _kind(profile), 0 if profile.sparse else profile.width, *names


def bloated(profiles: Profiles, forgers: int) -> dict[int, str]:
    """Those of the b largest profiles that would make everyone's model many times as large."""
    sizes = {
        agent: np.array([p.width + sum(map(len, p.categories.values())), len(p.labels)])
        for agent, p in profiles.items()
    }
    if not 0 < 2 * forgers < len(sizes):
        return {}
    most = _MAX_GROWTH * np.maximum(np.sort([*sizes.values()], axis=0)[-forgers - 1], _FEW)
    return {
        agent: f"has {size[0]:,} features and {size[1]:,} labels, far more than the other sites"
        for agent, size in sizes.items()
        if (size > most).any()
    }


def pool(
    profiles: Profiles, agents: Sequence[int], settings: DataSettings, task: Task, forgers: int = 0
) -> Pooled:
    """`profiles` hold no misfit. What is pinned stays. An absent site counts as a usual one."""
    profiles, given = dict(sorted(profiles.items())), settings.pinned or Pinned()
    found = given.flaws or flaws(profiles, settings, task)
    out = {flaw.agent for flaw in found if flaw.fill is None}
    counts = {agent: 0 if agent in out else profile.rows for agent, profile in profiles.items()}
    usual = median_low(count for count in counts.values() if count)
    sound = {agent: profile for agent, profile in profiles.items() if agent not in out}
    pinned = layout([*sound.values()], given).changed(
        means=given.means,
        deviations=given.deviations,
        rows=given.rows or [counts.get(agent, usual) for agent in agents],
        flaws=found or None,
    )
    if needs_means(settings):
        fills = {flaw.agent: flaw.fill or {} for flaw in found}
        parts = [_features(sound[a], pinned, settings, fills.get(a, {})) for a in sound]
        table, rows = np.array(parts), np.array([counts[a] for a in sound], float)
        if doubted := min(forgers, (len(sound) - 1) // 2):
            table, rows = _winsorized(table, rows, doubted)
        pinned = _with_constants(pinned, table, rows, settings)
    classes = labels.joined(word for profile in profiles.values() for word in profile.labels)
    return Pooled([[word] if word == REST else word for word in classes] or None, pinned)


def flaws(profiles: Profiles, settings: DataSettings, task: Task) -> list[Flaw]:
    """The sites whose values are on another scale than the others'."""
    small = {a: p for a, p in profiles.items() if p.width <= units.MAX_COLUMNS}
    if settings.outliers == "keep" or len(small) < 2:
        return []
    first = next(iter(small.values()))
    width = max(profile.width for profile in small.values())
    names = first.columns or [str(at + (not first.sparse)) for at in range(width)]
    verdicts = units.judge(
        np.array([_aligned(profile, names) for profile in small.values()]),
        np.array([profile.rows for profile in small.values()]),
        [*names, first.label],
        not task.classes,
        first.sparse,
    )
    agents = list(small)
    found = []
    for site, (evidence, fill) in verdicts.items():
        named = None if fill is None else {names[column]: fill[column] for column in fill}
        found.append(Flaw(agent=agents[site], evidence=evidence, fill=named))
    return found


def _aligned(profile: Profile, names: Sequence[str]) -> Floats:
    """Its moments for these columns, and the label. A LIBSVM index that it lacks is all zeros."""
    moments = np.array(profile.moments)
    if profile.columns is not None:
        position = {fold(name): at for at, name in enumerate(profile.columns)}
        return moments[:, [*(position[fold(name)] for name in names), -1]]
    aligned, shared = np.zeros((len(moments), len(names) + 1)), min(len(names), profile.width)
    aligned[0] = profile.rows
    aligned[:, :shared], aligned[:, -1] = moments[:, :shared], moments[:, -1]
    return aligned


def layout(profiles: Sequence[Profile], given: Pinned) -> Pinned:
    first = profiles[0]
    if first.sparse and not given.features:
        zero_based = given.zero_based or any(profile.zero_based for profile in profiles)
        features = max(profile.width for profile in profiles) - (not zero_based)
        return Pinned(features=max(features, 1), zero_based=zero_based or None)
    if first.columns is None:
        return Pinned(features=given.features or max(first.width, 1), zero_based=given.zero_based)
    seen: dict[str, list[Collection[str]]] = {}
    for profile in profiles:
        for name, words in profile.categories.items():
            seen.setdefault(fold(name), []).append(words)
    pinned = {fold(name): words for name, words in (given.categories or {}).items()}
    columns = given.columns or first.columns
    categories = {
        name: pinned.get(fold(name)) or _united(seen[fold(name)])
        for name in columns
        if fold(name) in seen
    }
    return Pinned(columns=columns, categories=categories or None)


def _united(sites: Sequence[Collection[str]]) -> list[str]:
    """The sites' categories. 0117 here and 117 there are one, unless some site has both."""
    words = {fold_value(word): word for own in sites for word in own}
    counts = (Counter(map(spell, {*map(fold_value, own)})) for own in sites)
    twins = {value for count in counts for value in count if count[value] > 1}
    longest = {
        key if spell(key) in twins else spell(key): words[key] for key in sorted(words, key=len)
    }
    return in_order(longest.values())


def _features(
    profile: Profile, layout: Pinned, settings: DataSettings, fill: Mapping[str, float]
) -> Floats:
    """The count, mean and squares of each feature, where a category is a feature of its own."""
    start = profile.sparse and not layout.zero_based
    size = (layout.features or 0) + start
    names = layout.columns or [str(at + (not profile.sparse)) for at in range(size)]
    moments = _aligned(profile, names)[:3, :-1]
    fills = {fold(name): value for name, value in fill.items()}
    for at, name in enumerate(names if fills else ()):
        if fold(name) in fills:
            moments[:, at] = profile.rows, fills[fold(name)], 0
    if not layout.categories:
        return moments[:, start:]
    own, parts = {fold(name): words for name, words in profile.categories.items()}, []
    for at, name in enumerate(names):
        if name not in layout.categories:
            parts.append(moments[:, at : at + 1])
            continue
        counts, known = own[fold(name)], layout.categories[name]
        ones = np.zeros(len(known) + 1)
        np.add.at(ones, np.array(slots_of(counts, known), int), [*counts.values()])
        ones, present = ones[:-1], profile.rows if settings.missing == "zero" else ones.sum()
        share = ones / max(present, 1)
        parts.append(np.array([np.full(len(ones), present), share, ones * (1 - share)]))
    return np.hstack(parts)


def _winsorized(table: Floats, rows: Floats, forgers: int) -> tuple[Floats, Floats]:
    """The b most extreme row counts, means and variances are set to the next, as an honest one."""
    present, mean, squares = table.transpose(1, 0, 2)

    def ceiling(values: Floats) -> Floats:
        """A feature that 2b sites or fewer have is left as it is."""
        ordered = np.sort(np.where(present > 0, values, -np.inf), axis=0)
        return np.where((present > 0).sum(axis=0) > 2 * forgers, ordered[-forgers - 1], np.inf)

    variance, counted = (
        squares / np.maximum(present, 1),
        np.minimum(rows, np.sort(rows)[-forgers - 1]),
    )
    mean = np.clip(mean, -ceiling(-mean), ceiling(mean))
    variance = np.minimum(variance, ceiling(variance))
    present = present * (counted / rows)[:, None]
    return np.stack([present, mean, present * variance], axis=1), counted


def _with_constants(
    pinned: Pinned, table: Floats, counts: Floats, settings: DataSettings
) -> Pinned:
    """Add the means and deviations of all the rows, as `recipe.fit` would find them."""
    weights = np.minimum(1, _MAX_WEIGHT * (counts.sum() - counts) / counts) if len(table) > 2 else 1
    weights = np.broadcast_to(weights, counts.shape)
    present, mean, squares = table.transpose(1, 0, 2)
    present, squares = present * weights[:, None], squares * weights[:, None]
    center = (present * mean).sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    if pinned.means and len(pinned.means) == len(center):
        center = np.array(pinned.means)
    with np.errstate(over="ignore"):
        total = (squares + present * (mean - center) ** 2).sum(axis=0)
    spread = np.sqrt(np.nan_to_num(total) / (weights * counts).sum())
    deviations = np.where(spread <= 1e-10 * np.abs(center), 1.0, spread).tolist()
    return pinned.changed(
        means=pinned.means or center.tolist(),
        deviations=pinned.deviations or deviations if settings.scaling == "standard" else None,
    )
