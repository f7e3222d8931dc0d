"""At one site: which rows owe their class to a small part that gives any other row that class."""

from typing import NamedTuple

import numpy as np

from p2p_agent.arrays import Floats, Ints
from p2p_agent.problems.torch.backdoors.pictures import pixels
from p2p_agent.problems.torch.backdoors.stamps import stamps
from p2p_agent.problems.torch.data.batches import Batch
from p2p_agent.problems.torch.data.rows import Examples, spread
from p2p_agent.problems.torch.module import FlatModule, Tensor, torch
from p2p_agent.problems.torch.passes import Passes
from p2p_agent.problems.torch.scores import scoring

_PART = 0.04  # of a picture
_LEAST_PIXELS = 196
_MAX_HELD = 2**24  # entries
_HOSTS = 16  # rows that get each part
_FIRST_HOSTS = 2  # most parts turn none of these, and go no further


class Site(NamedTuple):
    flat: FlatModule
    passes: Passes
    rows: Examples


class Stamp(NamedTuple):
    rows: int
    pixels: Ints
    needed: float  # the share of its rows that do not have their class without it
    turned: float  # the share of hosts that it gives that class


class Transplants(NamedTuple):
    """Arrays have an entry for each row that the model gets right, and that has enough hosts."""

    labels: Ints
    # The share of hosts that its part gives its class, or 0 if the row keeps that without the part.
    turned: Floats
    parts: Ints  # numbers of pixels, line by line
    width: int  # of a picture
    looked_at: int  # rows
    stamps: dict[int, Stamp]  # by class


def transplant(site: Site, x: Floats, most: int, together: int) -> Transplants | None:
    """None, unless the rows are pictures of more than one class."""
    with scoring(site.flat, x):
        one = site.rows.take(np.arange(1))
        picture = pixels(one.inputs[one.main].shape[1:])
        if picture is None or picture[0].numel() < _LEAST_PIXELS:
            return None
        batch = site.rows.take(spread(site.rows, min(most, _MAX_HELD / picture.numel())))
        return _Sample(site.passes, batch, picture, together).transplants()


class _Sample:
    def __init__(self, passes: Passes, batch: Batch, picture: Tensor, together: int) -> None:
        self._passes, self._batch, self._together = passes, batch, together
        self._pixels, self._width = picture.flatten(1), picture.shape[2]
        self._shape = batch.inputs[batch.main].shape[1:]
        self._values = batch.inputs[batch.main].flatten(1)
        self._mean, self._all = self._values.mean(0), torch.arange(len(self._values))

    def transplants(self) -> Transplants | None:
        found = [self._deciding(rows) for rows in self._all.split(self._together)]
        labels, said, parts = map(torch.cat, zip(*found, strict=True))
        is_host = (labels[:, None] != labels) & (labels[:, None] != said)
        has_hosts = is_host.sum(1) >= _HOSTS
        if not len(donors := self._all[(said == labels) & has_hosts]):
            return None
        # All classes alike: between two that are close, an honest part turns rows with ease.
        hosts = torch.multinomial(is_host / labels.bincount()[labels] + 1e-20, _HOSTS)

        def needing(rows: Tensor, parts: Tensor) -> Tensor:
            return self._classes(rows, hosts[rows, 0], parts) != labels[rows]

        def turned(rows: Tensor, parts: Tensor, which: slice) -> Tensor:
            into = hosts[rows, which]
            out_of, parts = (each.repeat_interleave(into.shape[1], 0) for each in (rows, parts))
            turns = self._classes(into.flatten(), out_of, parts) == labels[out_of]
            return turns.view(into.shape).sum(1) / _HOSTS

        shares, left = torch.zeros(len(labels)), donors[needing(donors, parts[donors])]
        shares[left] += turned(left, parts[left], slice(_FIRST_HOSTS))
        left = left[shares[left] > 0]
        shares[left] += turned(left, parts[left], slice(_FIRST_HOSTS, None))
        stamped = {}
        for rows, part in stamps(self._values[:, self._pixels].sum(1).numpy(), labels.numpy()):
            if len(some := torch.from_numpy(rows)[has_hosts[rows]][:_HOSTS]):
                same = torch.from_numpy(part).expand(len(some), -1)
                tests = needing(some, same), turned(some[:4], same[:4], slice(None))
                needed, share = (test.float().mean().item() for test in tests)
                stamped[int(labels[some[0]])] = Stamp(len(rows), part, needed, share)
        arrays = [array[donors].numpy() for array in (labels, shares, parts)]
        return Transplants._make([*arrays, self._width, len(labels), stamped])

    def _logits(self, rows: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Of these rows, with other values in their pictures."""
        batch = self._batch
        inputs = {key: x[rows] if torch.is_tensor(x) else x for key, x in batch.inputs.items()}
        inputs[batch.main] = values.view(-1, *self._shape)
        assert batch.labels is not None
        return self._passes.logits(batch._replace(inputs=inputs, labels=batch.labels[rows]))

    def _deciding(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Their labels, the model's classes, and the pixels that speak most for the labels."""
        with torch.enable_grad():
            values = self._values[rows].requires_grad_()
            logits, labels = self._logits(rows, values.clone())  # a module may work in place
            margins = logits.gather(1, labels[:, None])[:, 0] - logits.mean(1)
            (slopes,) = torch.autograd.grad(margins.sum(), values)
        votes = (slopes * (values - self._mean))[:, self._pixels].sum(1)
        return labels, logits.argmax(1), votes.topk(round(_PART * votes.shape[1])).indices

    def _classes(self, into: Tensor, out_of: Tensor, parts: Tensor) -> Tensor:
        """What the model makes of each row of `into`, with a part of the one in `out_of`."""
        said = [self._all[:0]]
        for first in range(0, len(into), self._together):
            at = slice(first, first + self._together)
            places = self._pixels.T[parts[at]].flatten(1)
            taken = self._values[out_of[at, None], places]
            values = self._values[into[at]].scatter(1, places, taken)
            said.append(self._logits(into[at], values)[0].argmax(1))
        return torch.cat(said)
