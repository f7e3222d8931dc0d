"""The `[[attacks]]` tables."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Literal, get_args

from pydantic import Field

from p2p_agent.files.schema import AgentId, Count, Free, NonNegative, Positive, Schema
from p2p_agent.user_code.references import CodeReference

WHOM = ("agents", "count", "fraction")  # an attack has one of these keys
ON_DATA = ("label-flip", "sensor-offset", "stuck")  # a Python oracle keeps its data to itself


class Campaign(Schema):
    """Whom an attack strikes, and when."""

    agents: list[AgentId] | None = None
    count: Annotated[int, Field(ge=0)] | None = None
    fraction: Annotated[float, Field(ge=0, le=1)] | None = None
    start: Annotated[int, Field(ge=0)] = 0
    stop: Count | None = None
    period: Count | None = None
    duty: Annotated[float, Field(gt=0, le=1)] = 0.5

    def check(self) -> None:
        if [getattr(self, key) for key in WHOM].count(None) != 2:
            raise ValueError("give exactly one of agents, count and fraction")
        if self.stop is not None and self.stop <= self.start:
            raise ValueError(f"stop ({self.stop}) should come after start ({self.start})")

    def active(self, t: int) -> bool:
        if t < self.start or (self.stop is not None and t >= self.stop):
            return False
        return self.period is None or (t - self.start) % self.period < self.duty * self.period


class Constant(Campaign):
    kind: Literal["constant"]
    value: Annotated[float, Field(allow_inf_nan=True)]


class Gaussian(Campaign):
    kind: Literal["gaussian"]
    std: NonNegative = 1.0
    mean: float = 0.0


class SignFlip(Campaign):
    kind: Literal["sign-flip"]
    scale: Positive = 1.0


class LabelFlip(Campaign):
    kind: Literal["label-flip"]


class SensorOffset(Campaign):
    kind: Literal["sensor-offset"]
    value: float


class Stuck(Campaign):
    kind: Literal["stuck"]
    value: float = 0.0


class Backdoor(Campaign):
    kind: Literal["backdoor"]
    share: Annotated[float, Field(gt=0, le=1)] = 0.1
    target: Annotated[int, Field(ge=0)] = 0
    size: Count = 4
    value: Annotated[float, Field(ge=-1e9, le=1e9)] | None = None


class Decoy(Campaign):
    kind: Literal["decoy"]
    point: float | list[float]
    scale: Positive = 1.0


class Stealth(Campaign):
    kind: Literal["stealth"]
    level: Positive = 0.99


class NonFinite(Campaign):
    kind: Literal["non-finite"]


class InnerProduct(Campaign):
    kind: Literal["inner-product"]
    scale: Positive = 1.0


class LittleIsEnough(Campaign):
    kind: Literal["little-is-enough"]
    deviations: float = 1.0


class PythonAttack(Campaign):
    kind: Literal["python"]
    attack: Free[CodeReference]
    options: dict[str, Any] = {}
    timeout_s: Free[Annotated[Positive, Field(le=1e6)]] = 300.0


Strategy = Literal[
    "huge",
    "non-finite",
    "votes",
    "python",
    "dissensus",
    "little-is-enough",
    "fall-of-empires",
    "spectral-heterogeneity",
    "uphill",
]
STRATEGIES: tuple[str, ...] = get_args(Strategy)


class Forge(Campaign):
    """Its agents' gradients are honest, and their messages are not."""

    kind: Literal["forge"]
    strategy: Strategy = "huge"
    scale: Annotated[Positive, Field(le=1e12)] = 1.0
    disguised: bool = False
    votes: Literal["honest", "low", "high", "split"] | None = None
    attack: Free[CodeReference | None] = None
    options: dict[str, Any] = {}
    timeout_s: Free[Annotated[Positive, Field(le=1e6)]] = 300.0

    @property
    def omniscient(self) -> bool:
        return self.strategy not in ("huge", "non-finite", "votes", "python")

    @property
    def forged_votes(self) -> str:
        return self.votes or ("low" if self.strategy == "votes" else "honest")

    def check(self) -> None:
        super().check()
        if (self.strategy == "python") != (self.attack is not None):
            raise ValueError('strategy = "python" and attack = "file.py:function" go together')


OnOracle = (
    Constant
    | Gaussian
    | SignFlip
    | LabelFlip
    | SensorOffset
    | Stuck
    | Backdoor
    | Decoy
    | Stealth
    | NonFinite
    | InnerProduct
    | LittleIsEnough
    | PythonAttack
)
AnyAttack = OnOracle | Forge


def with_code(attacks: Sequence[AnyAttack]) -> Iterator[tuple[int, str, dict[str, Any]]]:
    """Those that run a user's Python: each one's index, its reference and its options."""
    for index, attack in enumerate(attacks):
        if isinstance(attack, PythonAttack | Forge) and attack.attack:
            yield index, attack.attack, attack.options
