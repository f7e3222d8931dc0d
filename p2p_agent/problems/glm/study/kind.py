"""The `[problem]` table of a study."""

import logging
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

from pydantic import Field, PrivateAttr, model_validator

from p2p_agent.algorithms.settings import Descent
from p2p_agent.data.settings import DataSettings, FileSettings
from p2p_agent.problems.glm.families import Family
from p2p_agent.problems.glm.study.columns.coding import Agreement
from p2p_agent.problems.glm.study.families import STUDIED, Name
from p2p_agent.problems.model import Model
from p2p_agent.problems.oracle import INTACT, Block, Problem, Texts
from p2p_agent.problems.sums import Asking
from p2p_agent.problems.tables import TableKind

if TYPE_CHECKING:
    from p2p_agent.problems.glm.study.columns.formula import Factor
    from p2p_agent.problems.private.sums import MaskedSums

log = logging.getLogger(__name__)

_OF_OTHER_MODELS = (DataSettings.model_fields.keys() - FileSettings.model_fields.keys()) | {
    "regularization",
    "weighting",
    "max_share",
    "finish",
}


class StudyKind(TableKind):
    """A formula needs pandas, which a node loads only if the cache lacks its rows."""

    agreement_stages: ClassVar[int] = 2
    kinds_by_title: ClassVar[Mapping[str, str]] = {f.title: name for name, f in STUDIED.items()}

    kind: Name
    formula: Annotated[str, Field(min_length=1, max_length=20_000)]
    site_effects: bool = False
    robust: bool = False
    categorical: list[str] | None = None
    levels: dict[str, list[str | int | float | bool]] | None = None
    batch: Annotated[int, Field(ge=2, le=100_000)] = 64

    _agreed: Agreement | None = PrivateAttr(None)  # by nodes that share no file

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if isinstance(data, dict) and (idle := _OF_OTHER_MODELS - cls.model_fields.keys()):
            for key in sorted(idle & data.keys()):
                log.warning("problem.%s has no effect on a study: its formula says all", key)
            data = {key: value for key, value in data.items() if key not in idle}
        return super()._known_keys(data)  # type: ignore[operator]

    @property
    def family(self) -> Family:
        return STUDIED[self.kind]

    @property
    def agreement(self) -> Agreement | None:
        return self._agreed

    @property
    def columns(self) -> Sequence[str]:
        from p2p_agent.problems.glm.study.columns.formula import parse

        return parse(self.formula).needs.columns

    @property
    def codes(self) -> Sequence[str]:
        from p2p_agent.problems.glm.study.columns.formula import parse

        parsed = parse(self.formula)
        factors = parsed.factors.values()
        numbers = {
            *parsed.needs.quantities,
            *(f.column for f in factors if not self.is_categorical(f)),
        }
        return [f.column for f in factors if f.column and f.column not in numbers]

    def is_categorical(self, factor: "Factor") -> bool:
        """Whether the user says so. Text is categorical too."""
        from p2p_agent.data.rows import fold

        listed = {*map(fold, [*(self.categorical or ()), *(self.levels or ())])}
        return factor.coded_by == "C" or fold(factor.column or "") in listed

    def likely_kind(self) -> str:
        """From the outcome, where that leaves no doubt."""
        from p2p_agent.problems.glm.study.columns.loading import likely_kind

        return likely_kind(self)

    def evident_kind(self) -> str:
        """From the formula alone, or "" if its outcome is a column. It reads no row."""
        from p2p_agent.problems.glm.study.columns.loading import evident_kind

        return evident_kind(self)

    def build(self, block: Block) -> Problem:
        from p2p_agent.problems.glm.study.oracle import Study

        return Study(self, block, INTACT)

    def profiles(self, block: Block, unagreed: bool) -> Texts:
        if self.partition != "files" or len(block.agents) == len(block.graph):
            return {}
        from p2p_agent.problems.glm.study.columns.loading import own_words

        return own_words(self, block)

    def agreed(
        self, told: Texts, own: Texts, block: Block, names: Mapping[int, str], forgers: int
    ) -> tuple[Self, list[str]]:
        from p2p_agent.problems.glm.study.columns.loading import joined

        settled = self.changed()
        settled._agreed = joined(self, told, block, names)
        return settled, []

    @property
    def question(self) -> str:
        effects = ", with site effects" * self.site_effects
        return f"the {self.family.title} regression {self.formula}{effects}"

    @property
    def named_columns(self) -> Sequence[str]:
        return self.columns

    def unmaskable(self) -> str:
        from p2p_agent.problems.glm.study.columns.formula import parse

        if splines := [name for name, one in parse(self.formula).factors.items() if one.pooled]:
            return (
                f"the bounds of {splines[0]} would be the least and the greatest value, which are"
                " single rows'; give its lower_bound and upper_bound"
            )
        return ""

    def agreed_privately(
        self, block: Block, sums: "MaskedSums", algorithm: Descent
    ) -> Asking[Self]:
        from p2p_agent.problems.glm.study.private.agreement import agree

        settled = self.changed()
        settled._agreed = yield from agree(self, block, sums)
        return settled

    @staticmethod
    def model_class() -> type[Model]:
        from p2p_agent.problems.glm.study.model import StudyModel

        return StudyModel

    @staticmethod
    def findings(summary: Mapping[str, Any]) -> list[str]:
        if not summary.get("study"):
            return []
        from p2p_agent.problems.glm.study.text import in_words

        return in_words(summary["study"], summary["sites"])
