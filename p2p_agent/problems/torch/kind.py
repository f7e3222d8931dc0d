"""The `[problem]` table of a PyTorch model."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, PrivateAttr, model_serializer, model_validator

from p2p_agent.algorithms.settings import Descent
from p2p_agent.arrays import SINGLE, Precision
from p2p_agent.data.settings import MULTICLASS, REGRESSION, DataSettings, Task
from p2p_agent.errors import InputError
from p2p_agent.files.schema import Count, Free, NonNegative, Positive, after
from p2p_agent.graphs.distances import Graph
from p2p_agent.limits import MAX_DIMENSION, MAX_SITES
from p2p_agent.problems.kind import Resolved
from p2p_agent.problems.model import Model
from p2p_agent.problems.objective import Objective, Run
from p2p_agent.problems.oracle import INTACT, Block, Problem, Texts
from p2p_agent.problems.sums import Asking
from p2p_agent.problems.supervised.kind import RowsKind
from p2p_agent.problems.torch.data import class_names
from p2p_agent.problems.torch.model import NeuralModel
from p2p_agent.user_code.references import CodeReference, resolve_reference

if TYPE_CHECKING:
    from p2p_agent.problems.private.sums import MaskedSums


def _named_or_code(*names: str) -> AfterValidator:
    def check(text: str, folder: Path) -> str:
        if ":" not in text and text not in names:
            known = ", ".join(f'"{name}"' for name in names)
            raise ValueError(f'should be {known} or "file.py:function", not {text!r}')
        return resolve_reference(text, folder) if ":" in text else text

    return after(check)


class TorchKind(RowsKind):
    precision: ClassVar[Precision] = SINGLE
    max_row_bytes: ClassVar[int] = SINGLE.itemsize * MAX_DIMENSION
    libraries: ClassVar[tuple[str, ...]] = ("torch", "torch._dynamo")
    steps_locally: ClassVar[bool] = True
    takes_triggers: ClassVar[bool] = True

    kind: Literal["torch"]
    model: Free[CodeReference]
    options: dict[str, Any] = {}
    shape: list[Count] | None = None
    loss: Annotated[str, _named_or_code("cross-entropy", "mse")] = "cross-entropy"
    own_loss: Free[bool] = True  # one that the module returns takes the place of the default
    optimizer: Annotated[str, _named_or_code("auto", "none", "adamw", "sgd")] = "auto"
    learning_rate: Positive | None = None
    regression: bool | None = None  # for a loss of the user's own: are the labels numbers?
    regularization: NonNegative = 0.0
    dataset: Free[CodeReference | None] = None
    test_dataset: Free[CodeReference | None] = None
    collate: Free[CodeReference | None] = None
    metric: Free[CodeReference | None] = None
    autocast: Free[Literal["bfloat16"] | None] = None
    device: Free[Annotated[str, Field(pattern=r"^(cpu|cuda|mps|xpu)(:[0-9]{1,3})?$")]] = "cpu"
    threads: Free[Annotated[int, Field(ge=1, le=1024)] | None] = None

    _class_lists: dict[int, list[class_names.Names]] | None = PrivateAttr(None)  # under masks

    @model_validator(mode="before")
    @classmethod
    def _written_loss(cls, keys: object) -> object:
        """A stored file spells out `loss` in any case, so it needs a key that tells."""
        return {"own_loss": False} | keys if isinstance(keys, dict) and "loss" in keys else keys

    @model_serializer(mode="wrap")
    def _as_before(self, dump: Any, info: Any) -> Any:
        """Checkpoints of format 1 hold a digest of the keys that are not at their defaults."""
        keys = dump(self)
        if info.exclude_defaults:
            keys.pop("own_loss", None)
        return keys

    @model_validator(mode="before")
    @classmethod
    def _own_files(cls, keys: object) -> object:
        if isinstance(keys, dict) and "dataset" in keys:
            return keys
        return super()._own_files(keys)  # type: ignore[operator]

    @property
    def task(self) -> Task:
        if self.loss == "mse" or self.regression:
            return REGRESSION
        return MULTICLASS._replace(for_numbers='loss = "mse"')

    @property
    def prefers_own_loss(self) -> bool:
        return self.own_loss and self.loss == "cross-entropy"

    def check(self) -> None:
        super().check()
        if self.regression is not None and "loss" not in self.code:
            raise ValueError(f'regression is for a loss of your own, not "{self.loss}"')
        if self.test_dataset and not self.dataset:
            raise ValueError("test_dataset goes with dataset; with data, set test_data")
        if self.collate and not self.dataset:
            raise ValueError("collate goes with dataset; rows from data need none")
        for key in [*DataSettings.model_fields, "shape", "max_share"] if self.dataset else []:
            # A stored run is given its `cell_rules`, whether it has cells or not.
            default = type(self).model_fields[key].default
            if key not in ("cell_rules", "classes") and getattr(self, key) != default:
                raise ValueError(f"{key} does not go with dataset, whose rows are used as they are")

    def check_use(self, algorithm: Descent) -> None:
        super().check_use(algorithm)
        if self.optimizer == "none" and (algorithm.local_steps > 1 or self.learning_rate):
            key = "problem.learning_rate" if self.learning_rate else "algorithm.local_steps"
            raise InputError(f'{key} needs an optimizer; set problem.optimizer = "auto"')

    @property
    def needs_gpu(self) -> bool:
        return self.device.startswith("cuda")

    def build(self, block: Block) -> Problem:
        from p2p_agent.problems.torch.oracle import Neural

        return Neural(self, block, INTACT)

    def profiles(self, block: Block, unagreed: bool) -> Texts:
        """A site whose classes have no names says so, as those of others may have."""
        if not self.dataset:
            return super().profiles(block, unagreed)
        if self.classes or unagreed or not len(block.agents) < len(block.graph) <= MAX_SITES:
            return {}
        return {
            agent: class_names.Profile(classes=lists).model_dump_json().encode()
            for agent, lists in _class_lists(self.dataset, block).items()
        }

    def agreed(
        self, told: Texts, own: Texts, block: Block, names: Mapping[int, str], forgers: int
    ) -> tuple[Self, list[str]]:
        if not self.dataset:
            return super().agreed(told, own, block, names, forgers)
        return self.changed(classes=class_names.agreed(told, forgers) or None), []

    def agreed_privately(
        self, block: Block, sums: "MaskedSums", algorithm: Descent
    ) -> Asking[Self]:
        if not self.dataset:
            return (yield from super().agreed_privately(block, sums, algorithm))
        begun_without = sums.record.entries.rounds and class_names.TOPIC not in sums.record
        if not (self.classes or begun_without):
            self._class_lists = self._class_lists or _class_lists(self.dataset, block)
            yield from class_names.compare_privately(sums, self._class_lists)
        return self

    def objective(self, run: Run, graph: Graph) -> Objective:
        from p2p_agent.problems.torch.objective import SampledLoss

        return SampledLoss(
            self.changed(device="cpu", threads=None), run, graph
        )  # a GPU is for nodes

    def resolved(self, run: Run, graph: Graph, names: Mapping[int, str]) -> Resolved:
        if "loss" not in self.code or self.regression is not None:
            return super().resolved(run, graph, names)
        from p2p_agent.problems.torch.losses import regresses
        from p2p_agent.problems.torch.module import FlatModule

        numbers = regresses(self.loss, FlatModule.of(self, run.seed))
        return self.changed(regression=numbers and not self.classes).resolved(run, graph, names)

    def adopted(self, blank: Model, seed: int) -> Model:
        return blank.as_set(self, seed) if isinstance(blank, NeuralModel) else blank

    @staticmethod
    def model_class() -> type[Model]:
        return NeuralModel

    @staticmethod
    def findings(summary: Mapping[str, Any]) -> list[str]:
        """For a node's log. Only a node has scores by agent."""
        model = summary.get("model") or {}
        own = model.get("own") or model
        rows = "test" if "test" in own else "training"
        return [
            f"its model, by your metric on {own[rows]['rows']:,} {rows} rows: {name} {value}"
            for name, value in (_metrics(own) if "agents" in own else [])
        ]

    @staticmethod
    def remarks(summary: Mapping[str, Any]) -> list[str]:
        model = summary.get("model") or {}
        return [
            f"  {name:<15} {value}, of the saved model on {model.get('measured_on')} rows"
            for name, value in _metrics(model)
        ]


def _metrics(scores: Mapping[str, Any]) -> list[tuple[str, str]]:
    return [
        (key.replace("_", " ", 1), "not finite" if value is None else f"{value:.4g}")
        for key, value in scores.items()
        if key.partition("_")[0] == "metric"
    ]


def _class_lists(dataset: str, block: Block) -> dict[int, list[class_names.Names]]:
    from p2p_agent.problems.torch.data.own_dataset import names_at

    return {agent: names_at(dataset, agent) for agent in block.agents}
