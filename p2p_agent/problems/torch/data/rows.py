"""Rows as tensors: from the files that the `data` keys name, or from a user's own `Dataset`."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from p2p_agent.arrays import Floats, Ints
from p2p_agent.data.dataset import Dataset
from p2p_agent.data.settings import REST
from p2p_agent.data.sparse import Features, dense
from p2p_agent.errors import InputError
from p2p_agent.problems.torch.data.batches import Batch, Batcher
from p2p_agent.problems.torch.data.class_names import Names, merged
from p2p_agent.problems.torch.data.own_dataset import OwnDataset
from p2p_agent.problems.torch.module import find_callable, torch

if TYPE_CHECKING:
    from p2p_agent.problems.torch.kind import TorchKind


class Examples(Protocol):
    def __len__(self) -> int: ...

    def take(self, at: Ints) -> Batch: ...


class Sites(NamedTuple):
    training: Sequence[Examples]  # of each hosted agent
    test: Examples | None
    classes: Names = []  # as a Dataset, or the user, names them
    renumbered: bool = False  # not all Datasets have just that list
    lacking: dict[int, Names] = {}  # by agent


class _Prepared:
    def __init__(
        self, features: Features, targets: Floats, shard: Ints | None, shape: Sequence[int]
    ) -> None:
        self._features, self._targets, self._shard, self._shape = features, targets, shard, shape

    def __len__(self) -> int:
        return len(self._targets if self._shard is None else self._shard)

    def take(self, at: Ints) -> Batch:
        rows = at if self._shard is None else self._shard[at]
        inputs = dense(self._features[rows]).astype(np.float32).reshape(-1, *self._shape)
        return Batch({0: torch.from_numpy(inputs)}, torch.from_numpy(self._targets[rows]))


def of_data(settings: "TorchKind", data: Dataset, agents: Sequence[int]) -> Sites:
    width = data.features.shape[1]
    if math.prod(shape := settings.shape or [width]) != width:
        raise InputError(
            f"problem.shape: {shape} holds {math.prod(shape):,} numbers, and a row has {width:,}"
        )
    test = None
    if data.test_features is not None and data.test_targets is not None:
        test = _Prepared(data.test_features, data.test_targets, None, shape)
    shards = [data.shards[agent] if data.shards else None for agent in agents]
    return Sites([_Prepared(data.features, data.targets, rows, shape) for rows in shards], test)


def of_datasets(settings: "TorchKind", module: Any, agents: Sequence[int]) -> Sites:
    assert settings.dataset
    batcher = Batcher(module, find_callable("collate", settings.collate))
    sites = [OwnDataset("dataset", settings.dataset, batcher, agent) for agent in agents]
    held_out = settings.test_dataset
    tests = [OwnDataset("test_dataset", held_out, batcher)] if held_out else []
    given = settings.classes or merged([own for site in sites for own in site.names.values()])
    classes = [[*map(str, one if isinstance(one, list) else [one])] for one in given]
    if classes and [REST] not in classes:  # those that only the test rows have come last
        tested = {name for test in tests for own in test.names.values() for name in own if name}
        classes += [[name] for name in sorted(tested.difference(*classes))]
    names, lists = ["+".join(one) for one in classes], list[Names]()
    numbers = {name: number for number, one in enumerate(classes) for name in one}
    for dataset in [*sites, *tests] if classes else []:
        dataset.number_by(numbers)
        lists += dataset.names.values()
    lacking = {
        agent: sorted({*numbers}.difference([REST], *site.names.values()))
        for agent, site in zip(agents, sites, strict=True)
        if site.names
    }
    renumbered = any(own != names for own in lists)
    return Sites(sites, next(iter(tests), None), names, renumbered, lacking)


def spread(rows: Examples, most: float) -> Ints:
    """The numbers of up to so many rows, the same ones at each call."""
    count = math.ceil(min(len(rows), most))
    return np.sort(np.random.default_rng(0).choice(len(rows), count, replace=False))
