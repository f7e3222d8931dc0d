"""What the sites of a study agree on, in two stages, so that all build the same columns."""

from collections.abc import Collection
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from p2p_agent.arrays import Floats
from p2p_agent.files.schema import NonNegative, Schema
from p2p_agent.problems.glm.newton import MAX_DIMENSION
from p2p_agent.problems.standing import Rows

Levels = Annotated[dict[str, Rows], Field(max_length=MAX_DIMENSION)]
Six = Annotated[list[float], Field(min_length=6, max_length=6)]


def as_pandas_sorts(words: Collection[str]) -> list[str]:
    """Numbers by value, and text by its characters' codes. The first is the usual reference."""
    try:
        return sorted(words, key=lambda word: (float(word), word))
    except ValueError:
        return sorted(words)


class Summary(Schema):
    """Of some numbers."""

    rows: Rows
    mean: float
    squares: NonNegative  # about the mean
    least: float
    most: float


class Outline(Schema):
    """A site's word in the first stage. All but `read` and `gaps` is of its complete rows."""

    read: Rows
    rows: Rows
    gaps: dict[str, Rows]  # by column
    levels: dict[str, Levels]  # by factor, if it is categorical or could be
    text: list[str]  # the factors that are not numbers here
    summaries: dict[str, Summary]  # of what `center`, `scale` and splines take
    moments: dict[str, Six]  # by column of numbers, for screening


class Coding(Schema):
    """What follows from the outlines. It takes a table's cells to the formula's columns."""

    levels: dict[str, list[str]]  # of each categorical factor, in order
    text: list[str]  # the columns that are to be read as text
    summaries: dict[str, Summary]
    classes: list[str]  # of a binary outcome: no event, and the event


class Spread(Schema):
    """A site's word in the second stage: on the formula's columns, and on the outcome."""

    rows: Rows
    means: list[float]
    scatter: list[float]  # the lower triangle of the products about the means
    level: float  # the intercept of a model with no other term
    squares: NonNegative  # of the outcome, about the site's mean


class Doubt(Schema):
    """A site has a case to answer."""

    of: Literal[
        "scale", "unit", "variation"
    ]  # a scale of its own may be true; a unit is beyond that
    evidence: str


class Agreement(Schema):
    """The oracles work on `(columns - center) @ whitening`, whose entries are near 1 and unrelated.

    The table does not depend on that choice, but the rounds' pace and the sums' precision do.
    """

    digest: str  # of all that it follows from
    coding: Coding
    columns: list[str]
    off_scale: list[int]  # the agents with values far from the others'
    doubts: dict[str, Doubt]  # by agent, against those that are clearly so
    warnings: list[str]
    center: list[float] = []
    deviations: list[float] = []
    whitening: list[list[float]] = []
    level: float = 0.0  # of the median site
    noise: float = 1.0  # the outcome's deviation within sites, if its variance is free

    def unscaling(self, intercept: bool) -> Floats:
        """The matrix that takes an iterate to coefficients in the table's own units."""
        matrix = np.array(self.whitening)
        if intercept:
            matrix[0] -= np.array(self.center) @ matrix
        return matrix
