"""The `[problem]` table of a description. It learns nothing, and all its work is in the finish."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

from p2p_agent.algorithms.settings import Descent
from p2p_agent.arrays import Floats, fingerprint
from p2p_agent.data.cache import Prepared
from p2p_agent.data.rows import fold
from p2p_agent.problems.describe.model import Account, Description, in_words
from p2p_agent.problems.model import Model
from p2p_agent.problems.oracle import INTACT, Block, Closing, Conclusion, Problem, Tampering
from p2p_agent.problems.tables import TableKind


class DescribeKind(TableKind):
    tamperable: ClassVar[bool] = False
    learns: ClassVar[bool] = False

    kind: Literal["describe"]
    by: str | None = None

    @property
    def columns(self) -> None:
        return None

    def build(self, block: Block) -> Problem:
        return Describing(self, block, INTACT)

    @property
    def question(self) -> str:
        return "the counts, means and shares of its columns" + f", by {self.by}" * bool(self.by)

    @property
    def named_columns(self) -> list[str]:
        return [self.by] if self.by else []

    def unmaskable(self) -> str:
        if (
            self.by
            and self.partition == "column"
            and fold(self.by) == fold(str(self.partition_column))
        ):
            return "a group for each site would show each site's own numbers; choose another column"
        return ""

    @staticmethod
    def model_class() -> type[Model]:
        return Description

    @staticmethod
    def findings(summary: Mapping[str, Any]) -> list[str]:
        return in_words(summary) if summary.get("description") else []


class Describing(Problem):
    settings: DescribeKind
    dimension = 1

    def __init__(self, settings: DescribeKind, block: Block, tampering: Tampering) -> None:
        super().__init__(settings, block, tampering)

        def prepare() -> Prepared:
            from p2p_agent.problems.describe.accounts import account

            parts = settings.parts(block).items()
            own = {a: account(part, settings.by, settings.partition_column) for a, part in parts}
            accounts = {str(agent): one.model_dump() for agent, one in own.items()}
            cells = (c.values[part.rows] for _, part in parts for c in part.table.columns.values())
            return Prepared({}, {"accounts": accounts, "fingerprint": fingerprint(cells)})

        self._notes = settings.cached(block, prepare).notes
        self.fingerprint = self._notes["fingerprint"]
        self._model: Description | None = None

    def gradients(self, t: int, x: Floats, out: Floats) -> None:
        out[:] = 0

    def conclude(self, closing: Closing) -> Conclusion:
        from p2p_agent.problems.describe.pooling import pooled

        sums, accounts = closing.sums, self._notes["accounts"]
        if sums.masked:
            from p2p_agent.problems.describe.private.table import describe

            self._model = yield from describe(self.settings, self.block, sums)
            return
        own = {agent: Account.model_validate(accounts[str(agent)]) for agent in self.block.agents}
        told = yield from sums.persisting(lambda: sums.gather(Account, own))
        self._model = pooled(told, self.block.graph, closing.names, self.settings.by)

    def warnings(self, algorithm: Descent, names: Mapping[int, str]) -> list[str]:
        return [*self._notes["warnings"]]

    @property
    def blank(self) -> Description | None:
        return self._model
