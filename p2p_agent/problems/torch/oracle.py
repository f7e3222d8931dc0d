"""A user's PyTorch model, trained on mini-batches drawn with replacement."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from p2p_agent.algorithms.algorithm import Parts
from p2p_agent.algorithms.judges.size import Size
from p2p_agent.algorithms.judges.slope import Slope
from p2p_agent.algorithms.judges.suspects import Judge
from p2p_agent.algorithms.optimizer import Optimizer
from p2p_agent.algorithms.schedules.automatic import Schedules
from p2p_agent.algorithms.settings import Descent
from p2p_agent.algorithms.setup import Setup
from p2p_agent.arrays import Floats, Ints
from p2p_agent.data.settings import Pinned
from p2p_agent.errors import InputError
from p2p_agent.files.schema import digest
from p2p_agent.limits import MAX_BLOCK_ENTRIES, MAX_DIMENSION
from p2p_agent.problems.oracle import Block, Tampering
from p2p_agent.problems.supervised.deviance import OfClasses, OfNumbers
from p2p_agent.problems.supervised.model import described
from p2p_agent.problems.supervised.oracle import SURVEY_ROWS, OnRows
from p2p_agent.problems.supervised.preprocessing import Preprocessing
from p2p_agent.problems.torch import losses, rows
from p2p_agent.problems.torch.losses import LOSSES
from p2p_agent.problems.torch.model import NeuralModel
from p2p_agent.problems.torch.module import FlatModule, Tensor, follow_batches, torch, users_code
from p2p_agent.problems.torch.rows import Examples
from p2p_agent.problems.torch.schedules import Relative
from p2p_agent.quoting import listing
from p2p_agent.streams import Draws, Purpose
from p2p_agent.user_code.tracebacks import describe

if TYPE_CHECKING:
    from p2p_agent.problems.torch.kind import TorchKind

log = logging.getLogger(__name__)

SCORED_ROWS = 500  # of the training rows
_EFFORT = 0.025  # test rows that a node scores, for each row that it has trained on
_TOGETHER = 64  # rows in one pass, when scoring
_IGNORED = -100  # the label that PyTorch's cross-entropy leaves out


class Neural(OnRows):
    """All hosted agents take turns on one module. Its randomness is seeded by agent and round."""

    settings: "TorchKind"
    initial: Floats

    def __init__(self, settings: "TorchKind", block: Block, tampering: Tampering) -> None:
        super().__init__(settings, block, tampering)
        if settings.threads:
            torch.set_num_threads(settings.threads)
        flat = self._flat = FlatModule.of(settings, block.seed, settings.device)
        self.dimension, self.initial = flat.dimension, flat.vector()
        if self.dimension > MAX_DIMENSION:
            raise InputError(
                f"problem.model: {self.dimension:,} trainable parameters are over the limit of "
                f"{MAX_DIMENSION:,}; freeze some"
            )
        block.check_size(self.dimension)
        if settings.start and not settings.start.endswith((".safetensors", ".npy", ".npz")):
            raise InputError(f"problem.start: {settings.start}: give a torch run, or a .npy file")
        self._loss = losses.find(settings.loss)
        self.recipe = digest(flat.shapes)
        if settings.dataset:
            sites = rows.of_datasets(settings.dataset, settings.test_dataset, block.agents)
        else:
            data = self.data = self._load()
            sites, self.recipe = (
                rows.of_data(settings, data, block.agents),
                f"{self.recipe} {data.recipe}",
            )
        self.sites, self.test = sites
        self.fingerprint = self.fingerprint or sum(map(len, self.sites))
        self._sample(Purpose.ORACLE, settings.batch)
        self._try_out()

    def _try_out(self) -> None:
        """Learn the shapes, and find mistakes before the rounds."""
        settings, flat = self.settings, self._flat
        if (rows := next((rows for rows in [*self.sites, self.test] if rows), None)) is None:
            raise InputError(f"problem.data: no row can be used: {min(self.failures.values())}")
        with users_code("problem.dataset"), self._scoring(self.initial):
            inputs, labels = rows.take(np.zeros(1, np.int64))
        self._shape, self._integers = [*inputs.shape[1:]], not inputs.is_floating_point()
        if settings.batch * inputs.numel() > MAX_BLOCK_ENTRIES:
            raise InputError(f"problem.batch: holds over {MAX_BLOCK_ENTRIES:,} numbers")
        where = f"problem.model: {settings.model} fails on rows of shape {self._shape}"
        with users_code(where), self._scoring(self.initial):
            try:
                outputs = flat(inputs, training=False)
            except ValueError:  # a norm that keeps no statistics takes them from two rows or more
                outputs = flat(torch.cat([inputs, inputs]), training=False).chunk(2)[0]
            self._outputs = outputs.numel()
        self._pair(outputs, labels)
        self._check_outputs()
        if settings.dataset and self.classes:
            self._check_labels(rows)
        with users_code(where), self._scoring(self.initial), torch.enable_grad():
            loss = self._batch_loss(rows, np.arange(min(2, settings.batch)) % len(rows))
            flat.write_gradient(loss, self.initial, np.empty_like(self.initial))
            if names := flat.changed_buffers():
                log.warning(
                    "problem.model: changes the buffers %s as it runs. They are put back before "
                    "each pass, so layers that rely on them, such as spectral norm, do not work",
                    listing(names),
                )
            if names := flat.unsaved():
                text = "problem.model: %s are neither tensors nor JSON, so they will not be saved"
                log.warning(text, listing(names))

    def _pair(self, outputs: Tensor, labels: Tensor) -> None:
        """Tell from one row what its labels are: a class, numbers, or a class for each position."""
        own, count = self.settings.loss not in LOSSES, labels.numel()
        self._flat_labels = self._outputs == 1 and losses.takes_flat(self._loss, outputs)
        self._numbers = not self.settings.task.classes
        self._class_axis: int | None = None  # of the outputs, if each position has a class
        if count > 1 and not self._numbers:
            if count < self._outputs and not labels.is_floating_point():
                self._class_axis = -1 if outputs.shape[:-1].numel() == count else 1
            elif own:
                self._numbers = True
            else:
                raise InputError(
                    f"problem.dataset: a label has the shape {[*labels.shape[1:]]}, and "
                    'cross-entropy takes a class\'s number, not one-hot; else set loss = "mse", '
                    "or a loss of your own"
                )
        several = self._numbers and self._outputs > 1 and losses.takes_logits(self._loss, outputs)
        self.classifies = several or not self._numbers

    def _check_labels(self, rows: Examples) -> None:
        """Those of a `Dataset`. Cast to a class, or with one logit, a wrong one raises nothing."""
        labels, last = [], len(self.classes) - 1
        with self._scoring(self.initial):
            for at in spread(rows, _TOGETHER)[:, None]:
                with suppress(Exception):  # the rounds report such an item
                    labels.append(float(rows.take(at)[1]))
        own = self.settings.loss not in LOSSES
        for label in labels:
            whole = last == self._outputs or label.is_integer()  # one logit takes any share
            if not whole or not (own or 0 <= label <= last or label == _IGNORED):
                raise InputError(
                    f"problem.dataset: has the label {label:g}, and the model's classes are 0 to "
                    f"{last}; if the label is a number, set "
                    + ("regression = true" if own else 'loss = "mse"')
                )

    def _check_outputs(self) -> None:
        outputs, classes = self._outputs, len(self.classes)
        if self.data and outputs > 1 and self.settings.loss == "mse":
            raise InputError(f"problem.model: has {outputs} outputs, and the label is one number")
        if outputs != classes > 0 and (outputs, classes) != (1, 2):
            raise InputError(
                f"problem.model: has {outputs} output{'s' * (outputs > 1)}, and the data has "
                f"{classes:,} classes; if the label is a number, set "
                + ('loss = "mse"' if self.settings.loss in LOSSES else "regression = true")
            )

    @property
    def classes(self) -> tuple[str, ...]:
        if self.data:
            return self.data.classes
        count = 0 if self._numbers or self._class_axis else max(2, self._outputs)
        return tuple(map(str, range(count)))

    def parts(self, setup: Setup) -> Parts:
        parts, channels = super().parts(setup), self._flat.channels
        return parts._replace(prepare=partial(follow_batches, channels)) if channels else parts

    def optimizer(self, algorithm: Descent) -> Optimizer | None:
        from p2p_agent.problems.torch.optimizers.choice import chosen

        return chosen(self.settings, algorithm, self._flat, self.block)

    def judges(self, setup: Setup) -> list[Judge]:
        judges = [Size(setup, sites=not self.data or bool(self.data.shards)), Slope(setup)]
        rows = np.array([len(rows) for rows in self.sites], float)
        if self.classes:
            return [*judges, OfClasses(setup, rows, True, self.classes)]
        # Labels are judged one at a time.
        return [*judges, OfNumbers(setup, rows, True)] if self._outputs == 1 else judges

    def tuner(self, setup: Setup) -> Schedules:
        return Relative(setup, self.weights(setup.settings), self._flat.layers)

    def slopes(self, gradients: Floats) -> Floats:
        return gradients[:, : len(self._flat.weights)]

    def _sample(self, purpose: int, rows: int) -> None:
        def draw(rng: np.random.Generator, row: int, out: Ints) -> None:
            out[:] = rng.integers(max(1, len(self.sites[row])), size=out.shape)
            out[:, 0] = rng.integers(2**63, size=len(out))

        self.batches = Draws(self.block.streams(purpose), 1 + rows, np.int64, draw)

    def _each(self, t: int, x: Floats, work: Callable[[int, Ints], None]) -> None:
        """Load each agent's iterate and seed, and do the work on its batch."""
        on_cpu = self._flat.device.type == "cpu"
        seed = torch.default_generator.manual_seed if on_cpu else torch.manual_seed
        for row, drawn in enumerate(self.batches.at(t)):
            if self.sites[row] and row not in self.unasked:
                self._flat.load(x[row])
                seed(int(drawn[0]))
                try:
                    work(row, drawn[1:])
                except Exception as error:
                    self.failures[row] = describe(error)

    def gradients(self, t: int, x: Floats, out: Floats) -> None:
        def work(row: int, at: Ints) -> None:
            self.failures.pop(row, None)
            self._flat.write_gradient(self._batch_loss(self.sites[row], at), x[row], out[row])

        self._each(t, x, work)
        out[list(self.failures)] = 0

    def losses(self, t: int, x: Floats) -> Floats:
        losses = np.full(len(x), np.nan)

        def work(row: int, at: Ints) -> None:
            losses[row] = self._batch_loss(self.sites[row], at).item()

        self._each(t, x, work)  # as for a gradient: without one, some layers take other paths
        return losses

    def predictions(self, t: int, x: Floats) -> tuple[Floats, Floats]:
        outputs = np.zeros((len(x), self._outputs, SURVEY_ROWS))
        labels = np.zeros((len(x), SURVEY_ROWS))

        def work(row: int, at: Ints) -> None:
            said, meant = self._pass(self.sites[row], at, training=False)
            outputs[row] = said.reshape(len(at), -1).T.cpu().numpy()
            labels[row] = meant.reshape(-1).cpu().numpy()

        with torch.no_grad():
            self._each(t, x, work)
        return outputs, labels

    def _pass(self, rows: Examples, at: Ints, *, training: bool) -> tuple[Tensor, Tensor]:
        """The outputs, and labels for them: indices of classes, or numbers in the same shape."""
        (inputs, labels), (gain, shift, flip) = rows.take(at), self.tampering
        if gain != 1 or shift:
            inputs = (gain * inputs + shift).to(inputs.dtype)
        outputs, axis = self._flat(inputs, training=training), self._class_axis
        if flip:
            labels = (outputs.shape[axis] if axis else len(self.classes) or 1) - 1 - labels
        if axis and self.settings.loss in LOSSES:
            outputs, axis = outputs.movedim(axis, -1).flatten(0, -2), None
        if self._outputs > 1 and not self._numbers:
            return outputs, (labels if axis else labels.reshape(-1)).to(outputs.device, torch.int64)
        labels = labels.to(outputs.device, torch.float32)
        if labels.numel() == outputs.numel():
            labels = labels.reshape(-1 if self._flat_labels else outputs.shape)
        return outputs, labels

    def _batch_loss(self, rows: Examples, at: Ints) -> Tensor:
        loss = self._mean_loss(*self._pass(rows, at, training=True))
        if penalty := self.settings.regularization:
            loss = loss + penalty / 2 * sum(p.square().sum() for p in self._flat.parameters)
        return loss

    def _mean_loss(self, outputs: Tensor, labels: Tensor) -> Tensor:
        loss = self._loss(outputs, labels)
        return loss.mean() if loss.ndim else loss

    @property
    def blank(self) -> NeuralModel:
        settings = self.settings
        if self.data:
            keys = described(settings, self.data)
        else:
            pinned = Pinned(features=math.prod(self._shape), zero_based=False)
            as_is = Preprocessing(scaling="none", intercept=False, missing="refuse", pinned=pinned)
            keys = {"label": "label", "classes": [*map(int, self.classes)], "preprocessing": as_is}
        return NeuralModel(
            kind="torch",
            model=settings.model,
            options=settings.options,
            shape=self._shape,
            integers=self._integers,
            outputs=self._outputs,
            **keys,
        ).on(self._flat)

    @contextmanager
    def _scoring(self, x: Floats) -> Iterator[None]:
        """A caller's own random numbers are left as they were."""
        with self._flat.lock, torch.no_grad(), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            self._flat.load(x)
            yield

    def totals(self, x: Floats, rows: Examples, at: Ints) -> Floats:
        """Sums over these rows: of 1, of the loss, and of right answers or squared errors."""
        totals = np.zeros(3)
        with self._scoring(x):
            for first in range(0, len(at), _TOGETHER):
                part = at[first : first + _TOGETHER]
                try:
                    totals += len(part) * self._means(*self._pass(rows, part, training=False))
                except Exception as error:  # rows that cannot be scored must not cost the model
                    describe(error)
        return totals

    def _means(self, outputs: Tensor, labels: Tensor) -> Floats:
        if not self.classifies:
            fit = (outputs.reshape(len(labels), -1) - labels.reshape(len(labels), -1)).square()
        elif labels.is_floating_point():  # each output is a logit for yes or no
            fit = (outputs.reshape(-1) > 0) == (labels.reshape(-1) > 0.5)
        else:
            chosen, meant = (
                outputs.argmax(self._class_axis if outputs.ndim > 2 else 1),
                labels.reshape(-1),
            )
            fit = (chosen.reshape(-1) == meant)[meant != _IGNORED]
        return np.array([1, self._mean_loss(outputs, labels).item(), fit.float().mean().item()])

    def in_words(self, totals: Floats) -> dict[str, Any]:
        if not totals[0]:
            return {"rows": 0}
        loss, fit = (totals[1:] / totals[0]).tolist()
        named = {"accuracy": fit} if self.classifies else {"rmse": fit**0.5}
        return {"rows": round(totals[0]), "loss": loss} | named

    def scores(self, x: Floats, rounds: int) -> dict[str, Any]:
        most = max(2 * _TOGETHER, _EFFORT * rounds * len(self.sites) * self.settings.batch)
        share = min(most, SCORED_ROWS) / max(1, sum(map(len, self.sites)))
        each = [self.totals(x, rows, spread(rows, share * len(rows))) for rows in self.sites]
        scores = {
            "training": self.in_words(np.sum(each, axis=0)),
            "agents": dict(zip(map(str, self.block.agents), map(self.in_words, each), strict=True)),
        }
        if self.test:
            scores["test"] = self.in_words(self.totals(x, self.test, spread(self.test, most)))
        return scores


def spread(rows: Examples, most: float) -> Ints:
    """The numbers of up to so many rows, the same ones at each call."""
    count = math.ceil(min(len(rows), most))
    return np.sort(np.random.default_rng(0).choice(len(rows), count, replace=False))
