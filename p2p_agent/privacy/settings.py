"""The `[privacy]` table."""

from collections.abc import Collection
from typing import Annotated, Self

from pydantic import Field

from p2p_agent.files.schema import Schema
from p2p_agent.limits import MAX_SITES


class Privacy(Schema):
    """Each site has its own. Of two sites, each could take its part from the total."""

    min_sites: Annotated[int, Field(ge=3, le=MAX_SITES)] = 3
    min_count: Annotated[int, Field(ge=1, le=1000)] = 5
    min_rows_per_term: Annotated[int, Field(ge=0, le=1000)] = 3

    @classmethod
    def strictest(cls, tables: Collection[Self]) -> Self:
        return cls(**{key: max(getattr(one, key) for one in tables) for key in cls.model_fields})
