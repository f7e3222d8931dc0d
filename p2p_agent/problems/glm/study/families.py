"""The families that a study can use, by `problem.kind`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal

from p2p_agent.problems.glm.cox import Cox
from p2p_agent.problems.glm.families import FAMILIES, Family

STUDIED: Mapping[str, Family] = {n: f for n, f in FAMILIES.items() if f.title} | {"cox": Cox()}

if TYPE_CHECKING:
    Name = str
else:
    Name = Literal[tuple(STUDIED)]
