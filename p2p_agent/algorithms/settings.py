"""The `[algorithm]` table."""

import math
from typing import Annotated, Literal, NamedTuple

from pydantic import BeforeValidator, Field

from p2p_agent.files.schema import Count, Positive, Schema, by_kind


class Schedule(Schema):
    scale: Positive
    decay: Annotated[float, Field(ge=0, le=10)]

    def at(self, t: int, offset: float) -> float:
        """scale * (t + offset) ** -decay"""
        return self.scale * math.pow(t + offset, -self.decay)


def _auto_or_table(value: object) -> object:
    """A number stands for a constant."""
    if isinstance(value, int | float) and not isinstance(value, bool) and 0 < value < 1e300:
        return Schedule(scale=value, decay=0)
    if value != "auto" and not isinstance(value, dict | Schedule):
        raise ValueError(
            f'should be "auto", a positive number or {{ scale = ..., decay = ... }}, not {value!r}'
        )
    return value


Tunable = Annotated[Schedule | Literal["auto"], BeforeValidator(_auto_or_table)]


def _unless_full(bits: object) -> object:
    return None if bits == 32 else bits


class Choices(NamedTuple):
    """None where a rule has no such schedule."""

    step: Tunable
    clip: Tunable | None
    averaging: Tunable | None


class Descent(Schema):
    kind: str
    step: Tunable = "auto"
    offset: Annotated[float, Field(ge=1e-6)] = 1.0
    sites: Literal["differ", "alike"] = "differ"
    forgers: Annotated[int, Field(ge=0, le=1000)] = 0
    local_steps: Annotated[int, Field(ge=1, le=100_000)] = 1
    bits: Annotated[Annotated[int, Field(ge=2, le=16)] | None, BeforeValidator(_unless_full)] = None

    @property
    def schedules(self) -> Choices:
        return Choices(self.step, None, "auto" if self.step == "auto" else None)

    @property
    def clips(self) -> bool:
        return self.schedules.clip is not None

    @property
    def tunes(self) -> bool:
        """Whether the step or the threshold is automatic. Else only the plainest judges sit."""
        return "auto" in self.schedules[:2]

    @property
    def quarantines(self) -> bool:
        return False

    @property
    def shortens(self) -> bool:
        """Whether CS+ takes the place of the mean. The other rules screen in their own ways."""
        return self.forgers > 0 and isinstance(self, ClipVrgSettings | DsgdSettings)


class ClipVrgSettings(Descent):
    kind: Literal["clip-vrg"] = "clip-vrg"
    clip: Tunable = "auto"
    averaging: Tunable = "auto"
    quarantine: bool | None = None

    @property
    def schedules(self) -> Choices:
        return Choices(self.step, self.clip, self.averaging)

    @property
    def quarantines(self) -> bool:
        """Unless it is set: yes, but a written schedule asks for the paper's plain algorithm."""
        if self.quarantine is None:
            return self.step == self.clip == self.averaging == "auto"
        return self.quarantine


class DsgdSettings(Descent):
    kind: Literal["dsgd"]


class TrimmedMeanSettings(Descent):
    kind: Literal["trimmed-mean"]
    trim: Count = 1


class MedianSettings(Descent):
    kind: Literal["median"]


class ClippedGossipSettings(Descent):
    kind: Literal["clipped-gossip"]
    radius: Positive = 1.0
    momentum: Annotated[float, Field(ge=0, lt=1)] = 0.9


AnyAlgorithm = (
    ClipVrgSettings | DsgdSettings | TrimmedMeanSettings | MedianSettings | ClippedGossipSettings
)
AlgorithmTable = Annotated[AnyAlgorithm, by_kind(AnyAlgorithm, "clip-vrg")]
