"""A user's PyTorch model, trained on mini-batches drawn with replacement."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from p2p_agent.algorithms.algorithm import Parts
from p2p_agent.algorithms.judges.inputs import Inputs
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
from p2p_agent.graphs.ids import name_agents
from p2p_agent.limits import MAX_DIMENSION
from p2p_agent.problems.oracle import INTACT, Block, Closing, Conclusion, Problem, Tampering
from p2p_agent.problems.supervised.deviance import OfClasses, OfNumbers
from p2p_agent.problems.supervised.model import described
from p2p_agent.problems.supervised.oracle import SURVEY_ROWS, OnRows
from p2p_agent.problems.supervised.preprocessing import Preprocessing
from p2p_agent.problems.torch import trial
from p2p_agent.problems.torch.backdoors.audit import audit
from p2p_agent.problems.torch.backdoors.planting import Patch, Poisoned
from p2p_agent.problems.torch.backdoors.transplants import Site
from p2p_agent.problems.torch.data import rows
from p2p_agent.problems.torch.data.rows import Examples
from p2p_agent.problems.torch.model import NeuralModel
from p2p_agent.problems.torch.module import FlatModule, Tensor, follow_batches, torch
from p2p_agent.problems.torch.review.examiner import OnFixedRows
from p2p_agent.problems.torch.schedules import Relative
from p2p_agent.problems.torch.scores import Scorer
from p2p_agent.quoting import listing
from p2p_agent.streams import Draws, Purpose
from p2p_agent.user_code.tracebacks import describe

if TYPE_CHECKING:
    from p2p_agent.problems.torch.kind import TorchKind

_FEW = 10  # rows, which may well be alike
_PICTURE, _ENTRIES = 256, 4096  # entries in a row, at least; and those that give a range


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
        self.recipe = digest(flat.shapes)
        if settings.dataset:
            sites = rows.of_datasets(settings, flat.module, block.agents)
        else:
            data = self.data = self._load()
            sites, self.recipe = (
                rows.of_data(settings, data, block.agents),
                f"{self.recipe} {data.recipe}",
            )
        self.sites, self.test, self._names, _, self._lacking = sites
        self.fingerprint = self.fingerprint or sum(map(len, self.sites))
        self._sample(Purpose.ORACLE, settings.batch)
        if not any([*self.sites, self.test]):
            raise InputError(f"problem.data: no row can be used: {min(self.failures.values())}")
        classes = len(self.data.classes) if self.data else 0
        self.passes, self._row = trial.try_out(settings, flat, self.initial, sites, classes)
        self.passes.tamper(tampering)
        if trigger := tampering.trigger:
            self.sites = [
                rows and Poisoned(rows, Patch(trigger, self.passes, rows)) for rows in self.sites
            ]
        self.scorer = Scorer(settings, flat, self.passes)
        if settings.dataset and settings.classes:
            self.recipe += f" classes {digest([*map(str, settings.classes)])}"
        self.recipe += " own loss" * self.passes.own

    @property
    def classes(self) -> tuple[str, ...]:
        if self.data:
            return self.data.classes
        count = self.passes.classes
        names = self._names if len(self._names) <= count else []
        return (*names, *map(str, range(len(names), count)))

    def of(self, agents: Sequence[int], tampering: Tampering = INTACT) -> Problem:
        """By themselves, these agents might number the classes in another way."""
        settings = self.settings.changed(classes=self.settings.classes or self._names or None)
        return Neural(settings, self.block._replace(agents=agents), tampering)

    def warnings(self, algorithm: Descent, names: Mapping[int, str]) -> list[str]:
        return super().warnings(algorithm, names) + [
            f"{name_agents([agent], names)} lacks the classes {listing(lacking)}; its labels are"
            " matched with the other sites' by name"
            for agent, lacking in self._lacking.items()
            if lacking
        ]

    def parts(self, setup: Setup) -> Parts:
        parts, channels = super().parts(setup), self._flat.channels
        return parts._replace(prepare=partial(follow_batches, channels)) if channels else parts

    def optimizer(self, algorithm: Descent) -> Optimizer | None:
        from p2p_agent.problems.torch.optimizers.choice import chosen

        return chosen(self.settings, algorithm, self._flat, self.block)

    def judges(self, setup: Setup) -> list[Judge]:
        judges = [Size(setup, sites=not self.data or bool(self.data.shards)), Slope(setup)]
        if setup.optimizer:  # other runs keep the votes that their checkpoints have
            judges.append(Inputs(setup))
        rows = np.array([len(rows) for rows in self.sites], float)
        if self.classes:
            return [*judges, OfClasses(setup, rows, True, self.classes)]
        single = self.passes.outputs == 1 and self.passes.score  # labels are judged one at a time
        return [*judges, OfNumbers(setup, rows, True)] if single else judges

    def tuner(self, setup: Setup) -> Schedules:
        return Relative(setup, self.weights(setup.settings), self._flat.layers)

    def slopes(self, gradients: Floats) -> Floats:
        return gradients[:, : len(self._flat.weights)]

    def _sample(self, purpose: int, rows: int) -> None:
        def draw(rng: np.random.Generator, row: int, out: Ints) -> None:
            out[:] = rng.integers(max(1, len(self.sites[row])), size=out.shape)
            out[:, 0] = rng.integers(2**63, size=len(out))

        self.batches = Draws(self.block.streams(purpose), 1 + rows, np.int64, draw)

    def _each(self, t: int, x: Floats | None, work: Callable[[int, Ints], None]) -> None:
        """Load each agent's iterate and seed, and do the work on its batch."""
        on_cpu = self._flat.device.type == "cpu"
        seed = torch.default_generator.manual_seed if on_cpu else torch.manual_seed
        for row, drawn in enumerate(self.batches.at(t)):
            if self.sites[row] and row not in self.unasked:
                if x is not None:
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
        """In float32, as bfloat16 would drown the difference between two points that are near."""
        losses = np.full(len(x), np.nan)

        def work(row: int, at: Ints) -> None:
            losses[row] = self._batch_loss(self.sites[row], at, exact=True).item()

        self._each(t, x, work)  # as for a gradient: without one, some layers take other paths
        return losses

    def predictions(self, t: int, x: Floats) -> tuple[Floats, Floats]:
        outputs = np.zeros((len(x), self.passes.outputs, SURVEY_ROWS))
        labels = np.zeros((len(x), SURVEY_ROWS))

        def work(row: int, at: Ints) -> None:
            said, meant, _ = self.passes.evaluate(self.sites[row].take(at))
            outputs[row] = said.reshape(len(at), -1).T.cpu().numpy()
            labels[row] = meant.reshape(-1).cpu().numpy()

        with torch.no_grad():
            self._each(t, x, work)
        return outputs, labels

    def input_ranges(self, t: int) -> Floats:
        ranges = np.full((len(self.sites), 3), np.nan)

        def work(row: int, at: Ints) -> None:
            batch = self.passes.tampered(self.sites[row].take(at))
            if torch.is_tensor(inputs := batch.inputs[batch.main]):
                ranges[row, 2] = inputs.min() == inputs.max() and len(self.sites[row]) > _FEW
                if inputs.is_floating_point() and inputs[0].numel() >= _PICTURE:
                    some = inputs.flatten()[torch.randint(inputs.numel(), [_ENTRIES])]
                    ranges[row, :2] = np.quantile(some.numpy(), [0.01, 0.99])

        self._each(t, None, work)
        return ranges

    def _batch_loss(self, rows: Examples, at: Ints, exact: bool = False) -> Tensor:
        loss = self.passes.training_loss(rows.take(at), exact)
        if penalty := self.settings.regularization:
            loss = loss + penalty / 2 * sum(p.square().sum() for p in self._flat.parameters)
        return loss

    def all_rows(self) -> list[Site]:
        return [Site(self._flat, self.passes, rows) for rows in self.sites]

    def conclude(self, closing: Closing) -> Conclusion:
        if self.passes.classes and not self._row.integers:
            yield from audit(closing, self.block, self.classes, self.settings.batch)

    @property
    def blank(self) -> NeuralModel:
        settings, row = self.settings, self._row
        if self.data:
            keys = described(settings, self.data)
        else:
            pinned = Pinned(features=math.prod(row.shape), zero_based=False)
            as_is = Preprocessing(scaling="none", intercept=False, missing="refuse", pinned=pinned)
            numbered = self.classes == tuple(map(str, range(len(self.classes))))
            classes = [*map(int if numbered else str, self.classes)]
            keys = {"label": "label", "classes": classes, "preprocessing": as_is}
        return NeuralModel(
            kind="torch",
            model=settings.model,
            options=settings.options,
            shape=row.shape,
            integers=row.integers,
            inputs=None if row.inputs == [0] else row.inputs,
            outputs=self.passes.outputs,
            **keys,
        ).on(self._flat)

    def examiner(self) -> OnFixedRows:
        return OnFixedRows(self)

    def scores(self, x: Floats, rounds: int) -> dict[str, Any]:
        return self.scorer.of_node(x, rounds, self.block.agents, self.sites, self.test)
