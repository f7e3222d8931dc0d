"""One batch through the module: its loss, and what its outputs say of its labels."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from p2p_agent.errors import InputError
from p2p_agent.problems.oracle import INTACT, Tampering
from p2p_agent.problems.torch import losses
from p2p_agent.problems.torch.data.batches import Batch
from p2p_agent.problems.torch.data.padding import IGNORED
from p2p_agent.problems.torch.losses import LOSSES
from p2p_agent.problems.torch.module import FlatModule, Tensor, outputs_in, torch

if TYPE_CHECKING:
    from p2p_agent.problems.torch.kind import TorchKind


class Passed(NamedTuple):
    """With a loss of the module's own, either of the others may be None."""

    outputs: Tensor
    labels: Tensor  # indices of classes, or numbers in the shape of the outputs
    own_loss: Tensor | None


class Float32(torch.overrides.TorchFunctionMode):  # type: ignore[misc]
    """Undoes an autocast that a module turns on inside its `forward`, and notes that it does."""

    def __init__(self, device: str) -> None:
        super().__init__()
        self._device, self.needed = device, False

    def __torch_function__(
        self, func: Callable[..., Any], _: object, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        self.needed |= _autocasts(self._device)
        with torch.autocast(self._device, enabled=False):
            result = func(*args, **kwargs or {})
        return result.float() if getattr(result, "dtype", None) is torch.bfloat16 else result


def _autocasts(device: str) -> bool:
    try:
        return bool(torch.is_autocast_enabled(device))
    except TypeError:  # before PyTorch 2.4
        return bool(torch.is_autocast_cpu_enabled() or torch.is_autocast_enabled())


class Passes:
    """It must first `learn` from some rows."""

    own = False  # the loss is the one that the module returns
    outputs = 1  # for the first row
    score: Literal["accuracy", "rmse"] | None = None
    numbers = False  # the labels are, or else classes
    class_axis: int | None = None  # of the outputs, if each position has a class
    choices = 0  # that a label has, if it is a class
    autocasts = False  # the module itself

    def __init__(self, settings: "TorchKind", flat: FlatModule) -> None:
        self._settings, self._flat, self._loss = settings, flat, losses.find(settings.loss)
        self._tampering, self._labelled, self._flat_labels = INTACT, True, False
        self._takes_labels = self._returns_loss = False
        self._either = False  # it returns its loss if it is given labels, and else its outputs
        self._shifted = False  # each position predicts the next one's label

    @property
    def classes(self) -> int:
        """If a row has one."""
        return 0 if self.class_axis or not self.score else self.choices * (not self.numbers)

    def learn(self, one: Batch, some: Callable[[], Batch]) -> None:
        """From one row, and from several if the module may have a loss of its own."""
        self._labelled, self._takes_labels = one.labels is not None, one.labels_as is not None
        meaning = None
        if self._takes_labels or not self._labelled:
            meaning = self._learn_own_loss(some())
        if self.own:
            return
        try:
            outputs = self._run(one, training=False)[0]
        except ValueError:  # a norm that keeps no statistics takes them from two rows or more
            twice = {key: torch.cat([x, x]) for key, x in one.inputs.items()}
            outputs = self._run(Batch(twice, None), training=False)[0].chunk(2)[0]
        self._pair(outputs, one.labels)
        if self.class_axis and self._returns_loss and not meaning:
            self.score = None  # which position a label belongs to is not known

    def _learn_own_loss(self, batch: Batch) -> losses.Meaning | None:
        wanted, given = self._settings.prefers_own_loss, batch.labels
        if given is not None and (given.is_floating_point() or given.ndim == 1):
            # All sites must find the same, and on rows of one class a loss's weights are unseen.
            batch = batch._replace(
                labels=torch.arange(given.numel()).view(given.shape).remainder(2).to(given)
            )
        try:
            with Float32(self._flat.device.type):
                returned = self._call(batch, training=False)
        except Exception:
            if wanted or not self._labelled:
                raise
            self._takes_labels = False  # its own loss does not fit them, and is not asked for
            return None
        loss, outputs = losses.with_own_loss(returned)
        self._returns_loss, self.own = loss is not None, loss is not None and wanted
        if not self._labelled and not self.own:
            raise InputError(
                'problem.dataset: its items have no "labels" or "label", so the module must return'
                " its own loss, and problem.loss be left out. For a language model, add labels or"
                " set collate to a DataCollatorForLanguageModeling"
            )
        if loss is None or given is None:
            return None
        if outputs is None:
            with suppress(Exception), Float32(self._flat.device.type):
                unlabelled = self._flat(batch.inputs, training=False)
                outputs, self._either = outputs_in(unlabelled), True
        labels = _for_module(batch.labels).to(loss.device)
        meaning = None if outputs is None else losses.meaning(loss, outputs, labels)
        self._shifted = meaning == "next class"
        if self.own:
            has_logits = isinstance(returned, Mapping) or hasattr(returned, "logits")
            self._adopt(meaning, outputs, given, has_logits and not self._either)
        elif self._either:
            self._takes_labels = self._returns_loss = self._either = False
        return meaning

    def _adopt(
        self, meaning: losses.Meaning | None, outputs: Tensor, labels: Tensor, logits: bool
    ) -> None:
        wide = outputs is not None and outputs.ndim > 1 and outputs.shape[-1] > 1
        if logits and wide and labels.shape == outputs.shape[:-1] == labels.shape[:1]:
            meaning = meaning if labels.is_floating_point() else "class"  # weighted or smoothed
        self.outputs = 1 if outputs is None else max(1, outputs.numel() // len(labels))
        self.score = "rmse" if meaning == "number" else "accuracy" if meaning else None
        self.class_axis = -1 if meaning in ("class at each position", "next class") else None
        if meaning == "yes or no":
            self.numbers, self.choices = self.outputs > 1, 2
        elif meaning == "number" or labels.is_floating_point():
            self.numbers = True
        else:
            self.choices = outputs.shape[-1] if wide else max(2, int(labels.max()) + 1)

    def _pair(self, outputs: Tensor, labels: Tensor) -> None:
        """Tell from one row what its labels are: a class, numbers, or a class for each position."""
        users, count, self.outputs = (
            self._settings.loss not in LOSSES,
            labels.numel(),
            outputs.numel(),
        )
        self._flat_labels = self.outputs == 1 and losses.takes_flat(self._loss, outputs)
        self.numbers = not self._settings.task.classes
        if count > 1 and not self.numbers:
            if count < self.outputs and not labels.is_floating_point():
                self.class_axis = -1 if outputs.shape[:-1].numel() == count else 1
            elif users:
                self.numbers = True
            else:
                raise InputError(
                    f"problem.dataset: a label has the shape {[*labels.shape[1:]]}, and "
                    'cross-entropy takes a class\'s number, not one-hot; else set loss = "mse", '
                    "or a loss of your own"
                )
        several = self.numbers and self.outputs > 1 and losses.takes_logits(self._loss, outputs)
        self.score = "accuracy" if several or not self.numbers else "rmse"
        if not self.numbers:
            self.choices = (
                outputs.shape[axis] if (axis := self.class_axis) else max(2, self.outputs)
            )

    def tamper(self, tampering: Tampering) -> None:
        if tampering.flip and not self._labelled:
            raise InputError('attacks: label-flip needs items with "labels" or "label"')
        self._tampering = tampering

    def training_loss(self, batch: Batch, exact: bool = False) -> Tensor:
        """An `exact` one is in float32 throughout."""
        precision: AbstractContextManager[Any] = nullcontext()
        if exact and self.autocasts:
            precision = Float32(self._flat.device.type)
        elif not exact and self._settings.autocast:
            precision = torch.autocast(self._flat.device.type, torch.bfloat16)
        batch = self.tampered(batch)
        with precision:
            outputs, own = self._run(batch, training=True)
        return self.loss(Passed(outputs, self._paired(outputs, batch.labels), own))

    def evaluate(self, batch: Batch) -> Passed:
        outputs, own = self._run(batch := self.tampered(batch), training=False)
        if self._either:
            outputs = outputs_in(self._flat(batch.inputs, training=False))
        return Passed(outputs, self._paired(outputs, batch.labels), own)

    def logits(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """If a row has one class: an output for each class, and the labels, both on the CPU."""
        outputs, labels, _ = self.evaluate(batch)
        outputs = outputs.reshape(labels.numel(), -1).cpu()
        if outputs.shape[1] == 1:
            outputs = torch.cat([torch.zeros_like(outputs), outputs], 1)
        return outputs, labels.reshape(-1).float().round().long().cpu()

    def loss(self, passed: Passed) -> Tensor:
        if self.own:
            loss: Tensor = passed.own_loss
        elif self.class_axis and self._settings.loss in LOSSES:
            outputs, labels = self.aligned(passed)
            loss = self._loss(outputs.movedim(self.class_axis, -1).flatten(0, -2), labels.flatten())
        else:
            loss = self._loss(passed.outputs, passed.labels)
        return loss.mean() if loss.ndim else loss

    def aligned(self, passed: Passed) -> tuple[Tensor, Tensor]:
        """Each output with the label that it predicts."""
        outputs, labels, _ = passed
        return (outputs[:, :-1], labels[:, 1:]) if self._shifted else (outputs, labels)

    def _call(self, batch: Batch, *, training: bool) -> Any:
        inputs = batch.inputs
        if self._takes_labels and batch.labels_as is not None:
            inputs = inputs | {batch.labels_as: _for_module(batch.labels)}
        return self._flat(inputs, training=training)

    def _run(self, batch: Batch, *, training: bool) -> tuple[Tensor, Tensor | None]:
        returned = self._call(batch, training=training)
        if not self._returns_loss:
            return outputs_in(returned), None
        loss, outputs = losses.with_own_loss(returned)
        return outputs, loss

    def tampered(self, batch: Batch) -> Batch:
        (inputs, labels, _), (gain, shift, flip, _) = batch, self._tampering
        if gain != 1 or shift:
            readings = inputs[batch.main]
            inputs = inputs | {batch.main: (gain * readings + shift).to(readings.dtype)}
        if flip and labels is not None:
            labels = labels.long() if labels.dtype == torch.bool else labels
            flipped = (self.choices or 1) - 1 - labels
            labels = flipped if self.numbers else flipped.where(labels != IGNORED, labels)
        return batch._replace(inputs=inputs, labels=labels)

    def _paired(self, outputs: Tensor, labels: Tensor) -> Tensor:
        if outputs is None or labels is None or (self.own and not self.score):
            return labels
        if self.outputs > 1 and not self.numbers:
            labels = labels if self.class_axis else labels.reshape(-1)
            return labels.to(outputs.device, torch.int64)
        labels = labels.to(outputs.device, torch.float32)
        if labels.numel() == outputs.numel():
            labels = labels.reshape(-1 if self._flat_labels else outputs.shape)
        return labels


def _for_module(labels: Tensor) -> Tensor:
    return labels.float() if labels.is_floating_point() else labels.long()
