"""A try on a few rows, to learn the shapes and to find mistakes before the rounds."""

import logging
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.errors import InputError
from p2p_agent.limits import MAX_BLOCK_ENTRIES
from p2p_agent.problems.torch import adapter
from p2p_agent.problems.torch.data.batches import Batch
from p2p_agent.problems.torch.data.padding import IGNORED, UnequalShapes
from p2p_agent.problems.torch.data.rows import Examples, Sites, spread
from p2p_agent.problems.torch.losses import LOSSES
from p2p_agent.problems.torch.module import FlatModule, torch, users_code
from p2p_agent.problems.torch.passes import Float32, Passes
from p2p_agent.problems.torch.scores import scoring
from p2p_agent.quoting import listing

if TYPE_CHECKING:
    from p2p_agent.problems.torch.kind import TorchKind

log = logging.getLogger(__name__)

_LOOKED_AT = 64  # rows, for their labels and shapes
_PASSED = 4  # rows, for the module's own loss


class Row(NamedTuple):
    """The first one. The shape and the type are those of its main input."""

    inputs: list[int | str]
    shape: list[int]
    integers: bool


def try_out(
    settings: "TorchKind", flat: FlatModule, x: Floats, sites: Sites, classes: int
) -> tuple[Passes, Row]:
    """`classes` is how many the files of `data` have."""
    passes, rows = Passes(settings, flat), next(filter(None, [*sites.training, sites.test]))

    def first(count: int) -> Batch:
        with users_code("problem.dataset" + " or collate" * bool(settings.collate)):
            return rows.take(np.arange(count) % len(rows))

    with scoring(flat, x):
        one = first(1)
        if settings.dataset and settings.batch > 1:
            _check_shapes(rows)
    main = one.inputs[one.main]
    main = main if torch.is_tensor(main) else torch.zeros(1)
    row = Row([*one.inputs], [*main.shape[1:]], not main.is_floating_point())
    if settings.batch * main.numel() > MAX_BLOCK_ENTRIES:
        raise InputError(f"problem.batch: holds over {MAX_BLOCK_ENTRIES:,} numbers")
    where = f"problem.model: {settings.model} fails on rows of shape {row.shape}"
    with users_code(where), scoring(flat, x):
        passes.learn(one, lambda: first(_PASSED))
    if settings.dataset:
        _check_names(passes, sites)
        with scoring(flat, x):
            _check_labels(settings, passes, rows, one)
    else:
        _check_outputs(settings, passes.outputs, classes)
    with users_code(where), scoring(flat, x), torch.enable_grad():
        batch = first(min(2, settings.batch))
        flat.write_gradient(passes.training_loss(batch), x, np.empty_like(x))
        _warn_of_state(flat)
        with suppress(Exception), Float32(flat.device.type) as watched:
            passes.training_loss(batch, exact=True)
            passes.autocasts = watched.needed
    return passes, row


def _check_shapes(rows: Examples) -> None:
    try:
        rows.take(spread(rows, _LOOKED_AT))
    except UnequalShapes as error:
        raise InputError(f"problem.dataset: {error}") from None
    except Exception:  # the rounds report such an item
        pass


def _check_names(passes: Passes, sites: Sites) -> None:
    if sites.renumbered and passes.score and 0 < passes.choices < len(sites.classes):
        raise InputError(
            f"problem.model: has outputs for {passes.choices} classes, and the Datasets together"
            f" have {len(sites.classes):,}: {listing(sites.classes)}"
        )


def _check_labels(settings: "TorchKind", passes: Passes, rows: Examples, one: Batch) -> None:
    """Those of a `Dataset`. Cast to a class, or with one logit, a wrong one raises nothing."""
    text = one.inputs.get("input_ids")
    if passes.class_axis and one.labels_as is None and text is not None and text.equal(one.labels):
        log.warning(
            "problem.dataset: its labels are its input_ids, so the model learns to copy them; let"
            " the module take `labels` and return its loss, or shift them by one"
        )
    labels, last, users = [], passes.classes - 1, settings.loss not in LOSSES
    for at in spread(rows, _LOOKED_AT if passes.classes else 0)[:, None]:
        with suppress(Exception):  # the rounds report such an item
            labels.append(float(rows.take(at).labels))  # type: ignore[arg-type]
    for label in labels:
        whole = last == passes.outputs or label.is_integer()  # one logit takes any share
        if not whole or not (users or 0 <= label <= last or label == IGNORED):
            raise InputError(
                f"problem.dataset: has the label {label:g}, and the model's classes are 0 to "
                f"{last}; if the label is a number, set "
                + ("regression = true" if users else 'loss = "mse"')
            )


def _check_outputs(settings: "TorchKind", outputs: int, classes: int) -> None:
    if outputs > 1 and settings.loss == "mse":
        raise InputError(f"problem.model: has {outputs} outputs, and the label is one number")
    if outputs != classes > 0 and (outputs, classes) != (1, 2):
        raise InputError(
            f"problem.model: has {outputs} output{'s' * (outputs > 1)}, and the data has "
            f"{classes:,} classes; if the label is a number, set "
            + ('loss = "mse"' if settings.loss in LOSSES else "regression = true")
        )


def _warn_of_state(flat: FlatModule) -> None:
    if names := flat.changed_buffers():
        log.warning(
            "problem.model: changes the buffers %s as it runs. They are put back before "
            "each pass, so layers that rely on them, such as spectral norm, do not work",
            listing(names),
        )
    if names := flat.unsaved():
        text = "problem.model: %s are neither tensors nor JSON, so they will not be saved"
        log.warning(text, listing(names))
    if names := adapter.left_out(flat.module):
        text = "problem.model: trains %s outside its adapter; only model.safetensors will have them"
        log.warning(text, listing(names))
