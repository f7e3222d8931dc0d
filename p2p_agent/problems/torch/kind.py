"""The `[problem]` table of a PyTorch model."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from p2p_agent.algorithms.settings import Descent
from p2p_agent.arrays import SINGLE, Precision
from p2p_agent.data.settings import MULTICLASS, REGRESSION, DataSettings, Task
from p2p_agent.files.schema import Count, Free, NonNegative, Positive, after
from p2p_agent.graphs.distances import Graph
from p2p_agent.limits import MAX_DIMENSION
from p2p_agent.problems.kind import Resolved
from p2p_agent.problems.model import Model
from p2p_agent.problems.objective import Objective, Run
from p2p_agent.problems.oracle import INTACT, Block, Problem
from p2p_agent.problems.sums import Asking
from p2p_agent.problems.supervised.kind import RowsKind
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

    kind: Literal["torch"]
    model: Free[CodeReference]
    options: dict[str, Any] = {}
    shape: list[Count] | None = None
    loss: Annotated[str, _named_or_code("cross-entropy", "mse")] = "cross-entropy"
    optimizer: Annotated[str, _named_or_code("auto", "none", "adamw", "sgd")] = "auto"
    learning_rate: Positive | None = None
    regression: bool | None = None  # for a loss of the user's own: are the labels numbers?
    regularization: NonNegative = 0.0
    dataset: Free[CodeReference | None] = None
    test_dataset: Free[CodeReference | None] = None
    device: Free[Annotated[str, Field(pattern=r"^(cpu|cuda|mps|xpu)(:[0-9]{1,3})?$")]] = "cpu"
    threads: Free[Annotated[int, Field(ge=1, le=1024)] | None] = None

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

    def check(self) -> None:
        super().check()
        if self.regression is not None and "loss" not in self.code:
            raise ValueError(f'regression is for a loss of your own, not "{self.loss}"')
        if self.test_dataset and not self.dataset:
            raise ValueError("test_dataset goes with dataset; with data, set test_data")
        for key in [*DataSettings.model_fields, "shape", "max_share"] if self.dataset else []:
            # A stored run is given its `cell_rules`, whether it has cells or not.
            if key != "cell_rules" and getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f"{key} does not go with dataset, whose rows are used as they are")

    @property
    def needs_gpu(self) -> bool:
        return self.device.startswith("cuda")

    def build(self, block: Block) -> Problem:
        from p2p_agent.problems.torch.oracle import Neural

        return Neural(self, block, INTACT)

    def agreed_privately(
        self, block: Block, sums: "MaskedSums", algorithm: Descent
    ) -> Asking[Self]:
        """A `Dataset` is used as it is."""
        if self.dataset:
            return self
        return (yield from super().agreed_privately(block, sums, algorithm))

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
