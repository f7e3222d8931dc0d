"""The entry points: find the files, and prepare them unless the cache already has."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from p2p_agent import input_warnings
from p2p_agent.arrays import Floats, Ints
from p2p_agent.data import cache, sparse
from p2p_agent.data.prepare import partition
from p2p_agent.data.settings import DataSettings, Pinned, S, Task
from p2p_agent.data.sources import identity, sources_of
from p2p_agent.data.sparse import Features
from p2p_agent.errors import InputError
from p2p_agent.quoting import briefly


class Tally(NamedTuple):
    """What became of a site's rows; with no `agent`, of rows that are no one site's."""

    agent: int | None
    name: str  # its value of the partition column
    read: int
    used: int
    held_out: int
    flaw: str  # how its values differ from the other sites'
    gaps: dict[str, int]  # by column


@dataclass(frozen=True)
class Dataset:
    """Prepared rows. The arrays are read-only, and shared by the processes of one machine."""

    features: Features
    targets: Floats  # an index into `classes`, or the real value in a regression
    classes: tuple[str, ...]
    test_features: Features | None
    test_targets: Floats | None
    shards: Mapping[int, Ints] | None  # each hosted agent's row numbers; None if all share all
    test_shards: Mapping[int, Ints] | None  # the same for the rows that each site held out
    counts: Mapping[int, int] | None  # every agent's training rows; None if shared, or unknown
    label: str  # the name of the column to predict
    spellings: tuple[str, ...]  # of the classes, as that column has them
    text_labels: bool  # the file stores them as text, even if they look like numbers
    fitted: Pinned  # the columns, categories and constants that made `features`
    recipe: str  # equal on two nodes if they preprocess alike
    terms: Mapping[str, str]  # the same in parts, for nodes to compare by name
    fingerprint: int  # of the training rows
    tallies: tuple[Tally, ...]
    warnings: tuple[str, ...]

    @cached_property
    def left_out(self) -> dict[int, str]:
        """Why a hosted agent has no rows to learn from, so that it only relays."""
        flaws = {tally.agent: tally.flaw for tally in self.tallies}
        return {agent: flaws[agent] for agent, rows in (self.shards or {}).items() if not len(rows)}


def load(
    settings: DataSettings, task: Task, agents: Sequence[int], hosted: Sequence[int], seed: int
) -> Dataset:
    """Prepare the rows that `hosted`, some of the network's `agents`, learn from.

    An agent's rows, their order and their bits do not depend on who else is hosted.
    """
    sources, pinned = sources_of(settings, hosted), settings.pinned or Pinned()
    test = Path(settings.test_data) if settings.test_data else None
    by_file, by_column = settings.partition == "files", settings.partition == "column"
    partial, flaws = by_file and len(hosted) < len(agents), None
    for name, entries in [("rows", pinned.rows), ("sites", pinned.sites)]:
        if entries is not None and len(entries) != len(agents):
            raise InputError(f"problem.pinned.{name}: {len(entries)} for {len(agents)} agents")
    if by_file and pinned.rows:
        own = [flaw for flaw in pinned.flaws or () if flaw.agent in hosted]
        flaws = [flaw.changed(agent=hosted.index(flaw.agent)) for flaw in own]

    def build() -> cache.Prepared:
        from p2p_agent.data.building import prepare

        arrays, notes = prepare(sources, test, settings, task, seed, partial, flaws)
        return cache.Prepared(arrays, notes | {"warnings": [*warnings]})

    options = settings.model_dump(
        include=DataSettings.model_fields.keys() - {"partition", "concentration"}
    )
    files = [identity(path) for path in [*sources, test] if path]
    key = [options, task, by_column, partial, files, seed if settings.holdout else None, str(flaws)]
    with input_warnings.held_back() as warnings:
        arrays, notes = cache.cached(key, build)
    input_warnings.say([*notes["warnings"], *warnings])

    *sites, others = notes["sites"]
    if by_column and len(sites) < len(agents):
        raise InputError(
            f"{settings.data}: column {settings.partition_column!r} has {len(sites)} distinct"
            f" values, too few for {len(agents)} agents; use a graph of {len(sites)}"
        )
    owners = hosted if by_file else agents if by_column else ()
    tallies = [
        Tally(owners[at % len(owners)] if owners else None, *site) for at, site in enumerate(sites)
    ]
    shards = partition.shards(settings, arrays, not task.classes, agents, hosted, seed)
    counts = {a: len(rows) for a, rows in shards.items()} if shards and not partial else None
    test_shards = None
    if owners and "test_sites" in arrays:
        test_shards = partition.of_sites(arrays["test_sites"], owners)
    features = sparse.from_arrays("features", arrays)
    assert features is not None
    return Dataset(
        features=features,
        targets=arrays["targets"],
        classes=tuple(notes["classes"]),
        test_features=sparse.from_arrays("test_features", arrays),
        test_targets=arrays.get("test_targets"),
        shards=shards and {agent: shards[agent] for agent in hosted},
        test_shards=test_shards and {agent: test_shards[agent] for agent in hosted},
        counts=dict(zip(agents, pinned.rows, strict=True)) if by_file and pinned.rows else counts,
        label=notes["label"],
        spellings=tuple(notes["spellings"]),
        text_labels=notes["text_labels"],
        fitted=Pinned(**notes["fitted"]),
        recipe=notes["recipe"],
        terms=notes["terms"] | {"the data's row counts": briefly(pinned.rows or ())},
        fingerprint=notes["fingerprint"],
        tallies=tuple(tally for tally in [*tallies, Tally(None, *others)] if tally.read),
        warnings=tuple(notes["warnings"]),
    )


def pin(settings: S, task: Task, agents: Sequence[int], seed: int = 0) -> S:
    """Spell out what an agent could not learn from its own file alone."""
    if settings.partition != "files":
        return settings
    from p2p_agent.data.building import profiles
    from p2p_agent.data.prepare.recipe import unpinned
    from p2p_agent.data.prepare.selection import read_training
    from p2p_agent.data.sites.pooling import pool

    sources, given = sources_of(settings, agents), settings.pinned
    elsewhere = not all(source.exists() for source in sources)
    if given and (given.rows or elsewhere) and not unpinned(settings, task):
        return settings
    with input_warnings.held_back():  # loading says them
        parts, _ = read_training(sources, settings, task, seed, partial=False)
    classes, pinned = pool(profiles(parts, settings, task, agents), agents, settings, task)
    return settings.changed(classes=settings.classes or classes, pinned=pinned)


def tallied(data: Dataset, names: Mapping[int, str]) -> list[dict[str, Any]]:
    """What became of each site's rows, as a summary lists it."""
    return [
        {
            "agent": agent,
            "site": name or (None if agent is None else names.get(agent)),
            "read": read,
            "used": used,
            "held_out": held_out,
            "left_out": read - used - held_out,
            "flaw": flaw or None,
            "gaps": gaps,
        }
        for agent, name, read, used, held_out, flaw, gaps in data.tallies
    ]


def in_words(site: Mapping[str, Any]) -> str:
    """One entry of `tallied`."""
    keys = ["read", "used", *["held_out"] * bool(site["held_out"]), "left_out"]
    gaps = sum(site.get("gaps", {}).values())
    counts = [f"{site[key]:,} {key.replace('_', ' ')}" for key in keys]
    return ", ".join(counts) + f"; {gaps:,} empty cell{'s' * (gaps > 1)}" * bool(gaps)
