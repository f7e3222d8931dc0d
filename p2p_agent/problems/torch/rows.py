"""Rows as tensors: from the files that the `data` keys name, or from a user's own `Dataset`."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from p2p_agent.arrays import Floats, Ints
from p2p_agent.data.dataset import Dataset
from p2p_agent.data.sparse import Features, dense
from p2p_agent.errors import InputError
from p2p_agent.problems.torch.module import Tensor, find_seeded, torch, users_code

if TYPE_CHECKING:
    from p2p_agent.problems.torch.kind import TorchKind


class Examples(Protocol):
    def __len__(self) -> int: ...

    def take(self, at: Ints) -> tuple[Tensor, Tensor]:
        """A batch of inputs, and their labels."""


class Sites(NamedTuple):
    training: Sequence[Examples]  # of each hosted agent
    test: Examples | None


class _Prepared:
    def __init__(
        self, features: Features, targets: Floats, shard: Ints | None, shape: Sequence[int]
    ) -> None:
        self._features, self._targets, self._shard, self._shape = features, targets, shard, shape

    def __len__(self) -> int:
        return len(self._targets if self._shard is None else self._shard)

    def take(self, at: Ints) -> tuple[Tensor, Tensor]:
        rows = at if self._shard is None else self._shard[at]
        inputs = dense(self._features[rows]).astype(np.float32).reshape(-1, *self._shape)
        return torch.from_numpy(inputs), torch.from_numpy(self._targets[rows])


class _Own:
    def __init__(self, key: str, reference: str, *arguments: int) -> None:
        with users_code(f"problem.{key}: {reference}"), torch.random.fork_rng(devices=[]):
            # Every node must draw the same random split.
            self._dataset: Any = find_seeded(reference, 0)(*arguments)
            if isinstance(self._dataset, torch.utils.data.DataLoader):
                raise TypeError("it returned a DataLoader; return its Dataset, and set batch")
            if not (rows := len(self._dataset)):
                raise ValueError(f"it has no rows{''.join(f' for agent {i}' for i in arguments)}")
            self._rows = rows

    def __len__(self) -> int:
        return self._rows

    def take(self, at: Ints) -> tuple[Tensor, Tensor]:
        batch = torch.utils.data.default_collate([self._dataset[row] for row in at.tolist()])
        if not isinstance(batch, list | tuple) or [*map(torch.is_tensor, batch)] != [True, True]:
            raise TypeError("each item of a Dataset should be a pair of an input and a label")
        inputs, labels = batch
        return inputs.float() if inputs.is_floating_point() else inputs, labels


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


def of_datasets(training: str, test: str | None, agents: Sequence[int]) -> Sites:
    own = [_Own("dataset", training, agent) for agent in agents]
    return Sites(own, _Own("test_dataset", test) if test else None)
