"""A user's own `Dataset`: building it, the names of its classes, and its items."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from p2p_agent.arrays import Ints
from p2p_agent.data.settings import REST
from p2p_agent.errors import InputError
from p2p_agent.problems.torch.data.batches import LABEL_KEYS, Batch, Batcher
from p2p_agent.problems.torch.data.class_names import ADVICE, Names
from p2p_agent.problems.torch.data.padding import as_tensor
from p2p_agent.problems.torch.module import find_seeded, torch, users_code
from p2p_agent.quoting import listing

_built_ahead: dict[tuple[object, ...], Any] = {}


def names_at(reference: str, agent: int) -> list[Names]:
    """The `Dataset` is kept for the oracle, as building it may take long."""
    dataset = _built_ahead[reference, agent] = _build("dataset", reference, agent)
    return [names for part in _parts(dataset) if (names := _names(part))]


class OwnDataset:
    def __init__(self, key: str, reference: str, batcher: Batcher, *agent: int) -> None:
        self._dataset = _built_ahead.pop((reference, *agent), None)
        if self._dataset is None:
            self._dataset = _build(key, reference, *agent)
        self._rows, self._batcher = len(self._dataset), batcher
        self._where = f"problem.{key}" + "".join(f", agent {i}" for i in agent)
        self.names = {id(part): names for part in _parts(self._dataset) if (names := _names(part))}
        self._numbers: Mapping[str, int] = {}
        self._tables: dict[int, Any] = {}  # for the parts whose own numbers are others

    def __len__(self) -> int:
        return self._rows

    def number_by(self, numbers: Mapping[str, int]) -> None:
        self._numbers = numbers
        for part, names in self.names.items():
            table = [self._number(name) if name else at for at, name in enumerate(names)]
            if table != [*range(len(names))]:
                self._tables[part] = torch.tensor(table)

    def _number(self, name: str) -> int:
        if (number := self._numbers.get(name, self._numbers.get(REST))) is None:
            known = listing([*self._numbers])
            raise InputError(f"{self._where}: its class {name!r:.60} is not in {known}; {ADVICE}")
        return number

    def take(self, at: Ints) -> Batch:
        return self._batcher([self._item(row) for row in at.tolist()])

    def _item(self, row: int) -> Any:
        item, key = self._dataset[row], None
        if isinstance(item, Mapping):
            key = next((key for key in LABEL_KEYS if key in item), None)
        if not self._numbers or not (key or isinstance(item, list | tuple)):
            return item
        if isinstance(label := item[key or -1], str):
            label = self._number(label)
        elif (table := self._tables.get(id(_part_with(self._dataset, row)))) is not None:
            own = as_tensor(label).long()
            numbers = own.where(own < 0, table[own.clamp(min=0)])
            label = numbers if torch.is_tensor(label) else numbers.tolist()
        else:
            return item
        return {**item, key: label} if key else (*item[:-1], label)


def _build(key: str, reference: str, *agent: int) -> Any:
    with users_code(f"problem.{key}: {reference}"), torch.random.fork_rng(devices=[]):
        dataset = find_seeded(reference, 0)(*agent)  # every node must draw the same random split
        returned = f"it returned {type(dataset).__name__}"
        if isinstance(dataset, torch.utils.data.DataLoader):
            raise TypeError("it returned a DataLoader; return its Dataset, and set batch")
        if isinstance(dataset, dict) and isinstance(next(iter(dataset), None), str):
            raise TypeError(f"{returned} of {listing([*dataset])}; return one Dataset of rows")
        if hasattr(dataset, "__iter__") and not hasattr(dataset, "__len__"):
            raise TypeError(
                f"{returned}, which has no length; batches are drawn by row number, so load it"
                " without streaming, or return a list"
            )
        if not len(dataset):
            raise ValueError(f"it has no rows{''.join(f' for agent {i}' for i in agent)}")
    return dataset


def _parts(dataset: Any) -> Iterator[Any]:
    if isinstance(dataset, torch.utils.data.Subset):
        yield from _parts(dataset.dataset)
    elif isinstance(dataset, torch.utils.data.ConcatDataset):
        for part in dataset.datasets:
            yield from _parts(part)
    else:
        yield dataset


def _part_with(dataset: Any, row: int) -> Any:
    if isinstance(dataset, torch.utils.data.Subset):
        return _part_with(dataset.dataset, int(dataset.indices[row]) % len(dataset.dataset))
    if isinstance(dataset, torch.utils.data.ConcatDataset):
        at = bisect_right(dataset.cumulative_sizes, row)
        return _part_with(dataset.datasets[at], row - [0, *dataset.cumulative_sizes][at])
    return dataset


def _names(dataset: Any) -> Names:
    """None, unless they are sure to be those of its labels' numbers."""
    if getattr(dataset, "target_transform", None) is not None:
        return []
    names = getattr(dataset, "classes", None)
    if isinstance(numbers := getattr(dataset, "class_to_idx", None), Mapping):
        by_number = {number: name for name, number in numbers.items()}
        if len(by_number) < len(numbers) or not all(type(number) is int for number in by_number):
            return []
        names = [by_number.get(at, "") for at in range(max(by_number, default=-1) + 1)]
    elif isinstance(features := getattr(dataset, "features", None), Mapping):  # Hugging Face's
        label = next((features[key] for key in LABEL_KEYS if key in features), None)
        names = getattr(getattr(label, "feature", label), "names", names)
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        return []
    used = [*filter(None, names)]
    return [*names] if len({*used}) == len(used) and not isinstance(names, str) else []
