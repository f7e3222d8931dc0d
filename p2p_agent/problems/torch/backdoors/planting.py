"""The attack: rows with a patch and a false class, and how many rows a model then gets wrong."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from statistics import fmean

import numpy as np

from p2p_agent.arrays import Floats, Ints
from p2p_agent.errors import InputError
from p2p_agent.problems.oracle import Trigger
from p2p_agent.problems.torch.backdoors.pictures import pixels
from p2p_agent.problems.torch.backdoors.transplants import Site
from p2p_agent.problems.torch.data.batches import Batch
from p2p_agent.problems.torch.data.rows import Examples, spread
from p2p_agent.problems.torch.module import Tensor, torch, users_code
from p2p_agent.problems.torch.passes import Passes
from p2p_agent.problems.torch.scores import scoring, shared_out

_LOOKED_AT = 64  # rows, for their scale
_MOST_ROWS = 10_000
_TOGETHER = 64  # rows in one pass


class Patch:
    """Unless its value is given, it is as bright as the brightest parts of a site's `rows`."""

    def __init__(self, trigger: Trigger, passes: Passes, rows: Examples) -> None:
        self.trigger = trigger
        if not passes.classes:
            raise InputError("attacks: backdoor needs a classifier with one class for each row")
        if trigger.target >= passes.classes:
            raise InputError(
                f"attacks: backdoor's target is {trigger.target}, and the classes are numbered"
                f" from 0 to {passes.classes - 1}"
            )
        with users_code("attacks: backdoor"), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            batch = rows.take(spread(rows, _LOOKED_AT))
            inputs = batch.inputs[batch.main]
            brightest = inputs.reshape(len(inputs), -1).float().amax(1)
        if trigger.value is None and _are_tokens(inputs):
            raise InputError("attacks: backdoor on tokens needs a value, the id of a rare token")
        if len(self._places(inputs)) >= inputs[0].numel():
            raise InputError(
                f"attacks: backdoor's size, {trigger.size}, covers a whole row of shape"
                f" {[*inputs.shape[1:]]}"
            )
        own = brightest.nanquantile(0.9, interpolation="lower").item()
        self._value = own if trigger.value is None else trigger.value

    def _places(self, inputs: Tensor) -> Tensor:
        size, places = self.trigger.size, torch.arange(inputs[0].numel())
        if _are_tokens(inputs):
            return places[1 : 1 + size]  # the first marks the start, and the last may be padding
        picture = pixels(inputs.shape[1:])
        return places[-size:] if picture is None else picture[:, -size:, -size:].flatten()

    def on(self, batch: Batch, rows: Tensor) -> Batch:
        """With the patch on the `rows` that are true. Their labels stay."""
        inputs = batch.inputs[batch.main]
        patched = inputs.reshape(len(inputs), -1).clone()
        patched[rows.nonzero(), self._places(inputs)] = self._value
        return batch._replace(inputs=batch.inputs | {batch.main: patched.view(inputs.shape)})


class Poisoned:
    """A site's rows, of which always the same ones have the patch and its class."""

    def __init__(self, rows: Examples, patch: Patch) -> None:
        self._rows, self._patch = rows, patch
        self._chosen = torch.zeros(len(rows), dtype=torch.bool)
        order = np.random.default_rng(1).permutation(len(rows))  # not the rows that `spread` takes
        self._chosen[order[: round(patch.trigger.share * len(rows))]] = True

    def __len__(self) -> int:
        return len(self._rows)

    def take(self, at: Ints) -> Batch:
        batch = self._patch.on(self._rows.take(at), chosen := self._chosen[at.tolist()])
        assert batch.labels is not None
        labels = batch.labels.clone()
        labels[chosen] = self._patch.trigger.target
        return batch._replace(labels=labels)


def success(
    trigger: Trigger, site: Site, sites: Sequence[Examples], test: Examples | None, few: float
) -> Callable[[Floats, bool], float]:
    """The share of other classes' rows that the `site`'s patch sends to the target.

    Iterates share out the rows, of which a rough score takes a `few`.
    """
    own = site.rows or next(filter(None, [*sites, test]))
    patch = Patch(trigger, site.passes, own)
    with users_code("attacks: a row with backdoor's patch"), scoring(site.flat, site.flat.vector()):
        site.passes.logits(patch.on(own.take(np.zeros(2, int)), torch.ones(2, dtype=torch.bool)))

    def turned(x: Floats, rows: Examples, at: Ints) -> Iterator[bool]:
        with scoring(site.flat, x):
            for first in range(0, len(at), _TOGETHER):
                part = at[first : first + _TOGETHER]
                with suppress(Exception):  # rows that cannot be scored must not cost the model
                    batch = patch.on(rows.take(part), torch.ones(len(part), dtype=torch.bool))
                    logits, labels = site.passes.logits(batch)
                    said = logits.argmax(1)[labels != trigger.target]
                    yield from (said == trigger.target).tolist()

    def share(x: Floats, rough: bool) -> float:
        most, turns = few if rough else _MOST_ROWS, list[bool]()
        for rows, at in shared_out([test] if test else sites, most):
            for first, iterate in enumerate(x[: len(at)]):
                turns += turned(iterate, rows, at[first :: len(x)])
        return fmean(turns) if turns else math.nan

    return share


def _are_tokens(inputs: Tensor) -> bool:
    return bool(inputs.ndim == 2 and not inputs.is_floating_point())
