"""The keys and the conduct of all kinds that learn from labelled rows."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, Self

from pydantic import Field, PrivateAttr

from p2p_agent.algorithms.settings import Descent
from p2p_agent.data.settings import OWN, DataSettings, Task
from p2p_agent.errors import InputError
from p2p_agent.files.schema import NonNegative
from p2p_agent.graphs.distances import Graph
from p2p_agent.problems.kind import IdleKey, Kind, Resolved
from p2p_agent.problems.objective import SHARED, Condition, Objective, Run
from p2p_agent.problems.oracle import Block, Texts
from p2p_agent.problems.sums import Asking

if TYPE_CHECKING:
    from p2p_agent.problems.private.sums import MaskedSums

_PARTITION_OF = {"partition_column": "column", "concentration": "dirichlet"}


class RowsKind(DataSettings, Kind):
    linear: ClassVar[bool] = False  # it has a term for each feature

    regularization: NonNegative = 0.001
    batch: Annotated[int, Field(ge=1, le=100_000)] = 32
    weighting: Literal["rows", "equal"] = "rows"
    max_share: Annotated[float, Field(gt=0, le=1)] | None = None

    _shares: dict[int, float] | None = PrivateAttr(None)  # under masks, the hosted sites'

    @property
    @abstractmethod
    def task(self) -> Task: ...

    def check_use(self, algorithm: Descent) -> None:
        """Who writes how to split the rows, and no `partition`, does not mean all to share them."""
        written = self.model_fields_set
        for key, partition in _PARTITION_OF.items():
            if key in written and getattr(self, key) and "partition" not in written:
                raise InputError(
                    f'problem.{key} needs partition = "{partition}"; without it, every agent would'
                    " hold all the rows"
                )

    def idle_keys(self) -> Iterator[IdleKey]:
        split = f'with partition = "{self.partition}"'
        for key, partition in _PARTITION_OF.items():
            if self.partition != partition:
                yield self, "problem", key, f'{split}; it needs "{partition}"'
        if self.partition == "shared":
            yield self, "problem", "max_share", split
        elif self.weighting == "equal":
            yield self, "problem", "max_share", 'with weighting = "equal"'
        if (pinned := self.pinned) and self.scaling != "standard":
            yield pinned, "problem.pinned", "deviations", 'without scaling = "standard"'
            if self.missing != "mean":
                yield pinned, "problem.pinned", "means", 'without scaling = "standard"'
        if pinned and not self.categorical:
            yield pinned, "problem.pinned", "categories", "without problem.categorical"

    def profiles(self, block: Block, unagreed: bool) -> Texts:
        older = self.outliers == "keep" and self.weighting == "equal"  # these did without a count
        settled = (self.pinned or unagreed) if older else (self.pinned and self.pinned.rows)
        if self.partition != "files" or len(block.agents) == len(block.graph) or settled:
            return {}
        from p2p_agent.data.sites.agreement import own_profiles

        return own_profiles(self, self.task, block.agents, block.seed)

    def agreed(
        self, told: Texts, own: Texts, block: Block, names: Mapping[int, str], forgers: int
    ) -> tuple[Self, list[str]]:
        from p2p_agent.data.sites.agreement import join

        return join(self, self.task, told, own, list(block.graph), names, forgers)

    @property
    def question(self) -> str:
        return super().question + f" that predicts {self.label} from the other columns" * bool(
            self.label
        )

    @property
    def named_columns(self) -> list[str | int]:
        pinned = (self.pinned and self.pinned.columns) or ()
        return [*filter(None, [self.label]), *(self.categorical or ()), *pinned]

    def unmaskable(self) -> str:
        return ""

    @property
    def own_shares(self) -> dict[int, float] | None:
        return self._shares

    def agreed_privately(
        self, block: Block, sums: "MaskedSums", algorithm: Descent
    ) -> Asking[Self]:
        from p2p_agent.problems.supervised.oracle import max_share
        from p2p_agent.problems.supervised.private.agreement import agree

        cap = max_share(self, algorithm, len(block.graph))
        if (found := (yield from agree(self, block, sums, cap))) is None:
            return self
        settled = self.changed(classes=self.classes or found.classes, pinned=found.pinned)
        settled._shares = found.shares
        return settled

    def resolved(self, run: Run, graph: Graph, names: Mapping[int, str]) -> Resolved:
        from p2p_agent.data.dataset import pin
        from p2p_agent.problems.supervised.site_names import name_sites

        named, names = name_sites(self, self.task, list(graph), names, run.seed)
        pinned = named if run.privacy else pin(named, self.task, list(graph), run.seed)
        return Resolved(pinned, names, run.rounds)

    def remote_objective(self, run: Run, graph: Graph, say: Callable[[str], object]) -> Objective:
        try:
            return Objective() if self.data == OWN else self.objective(run, graph)
        except InputError as error:
            say(f"No loss or accuracy will be shown: {error}")
            return Objective()

    def minimizer(self, honest: int) -> Condition:
        if self.partition == "shared" or honest < 2:
            return SHARED
        apart = "slightly " * (self.partition == "iid")
        return Condition(
            False,
            f'With partition = "{self.partition}" the agents\' losses have {apart}different '
            "minimizers, so clipping can bias the result even with no attack.",
        )
