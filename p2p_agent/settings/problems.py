"""The `[problem]` table."""

from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, model_validator

from p2p_agent.arrays import SINGLE, Precision
from p2p_agent.data.settings import DataSettings
from p2p_agent.files.schema import Count, NonNegative, Positive, after
from p2p_agent.limits import MAX_DIMENSION
from p2p_agent.problems.field.kind import FieldSettings
from p2p_agent.problems.kind import ProblemSettings
from p2p_agent.user_code.references import CodeReference, resolve_reference

Dimension = Annotated[int, Field(ge=1, le=MAX_DIMENSION)]


class SensingSettings(ProblemSettings):
    kind: Literal["sensing"]
    radius: NonNegative = 5.0
    noise_variance: NonNegative = 10.0
    low: float = -40.0
    high: float = 180.0
    columns: Count | None = None  # agents stand on a grid this wide; without it, distance is hops

    def check(self) -> None:
        if not 0 <= self.high - self.low < 1e100:
            raise ValueError(f"high ({self.high}) should be from 0 to 1e100 above low ({self.low})")


class QuadraticSettings(ProblemSettings):
    kind: Literal["quadratic"]
    dimension: Dimension = 10
    noise_variance: NonNegative = 0.0


class LearningSettings(DataSettings, ProblemSettings):
    kind: Literal["logistic", "softmax", "least-squares"]
    regularization: NonNegative = 0.001
    batch: Annotated[int, Field(ge=1, le=100_000)] = 32
    weighting: Literal["rows", "equal"] = "rows"
    max_share: Annotated[float, Field(gt=0, le=1)] | None = None

    @property
    def task(self) -> Literal["binary", "multiclass", "regression"]:
        if self.kind == "least-squares":
            return "regression"
        return "binary" if self.kind == "logistic" else "multiclass"


def _loss(loss: str, folder: Path) -> str:
    if ":" not in loss and loss not in ("cross-entropy", "mse"):
        raise ValueError(f'should be "cross-entropy", "mse" or "file.py:function", not {loss!r}')
    return resolve_reference(loss, folder) if ":" in loss else loss


class TorchSettings(LearningSettings):
    precision: ClassVar[Precision] = SINGLE

    kind: Literal["torch"]  # type: ignore[assignment]
    model: CodeReference
    options: dict[str, Any] = {}
    shape: list[Count] | None = None
    loss: Annotated[str, after(_loss)] = "cross-entropy"
    regression: bool | None = None  # for a loss of the user's own: are the labels numbers?
    regularization: NonNegative = 0.0
    dataset: CodeReference | None = None
    test_dataset: CodeReference | None = None
    device: Annotated[str, Field(pattern=r"^(cpu|cuda|mps|xpu)(:[0-9]{1,3})?$")] = "cpu"
    threads: Annotated[int, Field(ge=1, le=1024)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _own_files(cls, keys: object) -> object:
        if isinstance(keys, dict) and "dataset" in keys:
            return keys
        return super()._own_files(keys)  # type: ignore[operator]

    @property
    def task(self) -> Literal["multiclass", "regression"]:
        return "regression" if self.loss == "mse" or self.regression else "multiclass"

    def check(self) -> None:
        super().check()
        if self.regression is not None and "loss" not in self.code:
            raise ValueError(f'regression is for a loss of your own, not "{self.loss}"')
        if self.test_dataset and not self.dataset:
            raise ValueError("test_dataset goes with dataset; with data, set test_data")
        for key in [*DataSettings.model_fields, "shape", "max_share"] if self.dataset else []:
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f"{key} does not go with dataset, whose rows are used as they are")


class PythonSettings(ProblemSettings):
    kind: Literal["python"]
    oracle: CodeReference
    dimension: Dimension
    options: dict[str, Any] = {}
    timeout_s: Annotated[Positive, Field(le=1e6)] = 300.0
    optimum: list[float] | None = None  # only the collector reads it, to report the error

    def check(self) -> None:
        if self.optimum is not None and len(self.optimum) != self.dimension:
            raise ValueError(
                f"optimum has {len(self.optimum)} entries, but dimension is {self.dimension}"
            )


AnyProblem = (
    SensingSettings
    | FieldSettings
    | QuadraticSettings
    | LearningSettings
    | TorchSettings
    | PythonSettings
)
