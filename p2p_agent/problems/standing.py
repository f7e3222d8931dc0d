"""Whose rows are in a model, and why the others' are not."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field

from p2p_agent.files.schema import AgentId, Schema
from p2p_agent.graphs.ids import name_agents

Rows = Annotated[int, Field(ge=0)]

# All that others hear of these reasons under [privacy].
LOOKS_POISONED = "Its own judges find that its gradients or its labels look poisoned."
OFF_SCALE = "Its values are on another scale than the other sites'."

# It ends the evidence against a site that is named too late to be left out.
LEARNED = "The saved model has learned this; train again without those rows."


def is_learned(evidence: str | None) -> bool:
    return (evidence or "").endswith(LEARNED)


def learned_from(summary: Mapping[str, Any]) -> dict[int, str]:
    """The suspects whose rows are in the model all the same, with the evidence."""
    told = {one["id"]: one.get("evidence") for one in summary.get("suspicion", ())}
    return {agent: evidence for agent, evidence in told.items() if is_learned(evidence)}


class Standing(Schema):
    """One site's part in a finish. What an absent one holds is not known."""

    agent: AgentId
    site: str | None = None  # its name
    state: Literal["used", "left out", "no rows", "absent"] = "used"
    evidence: str | None = None  # against one that is left out; why one is absent, if that is known
    read: Rows | None = None  # under [privacy], this and the next stay at the site
    used: Rows | None = None
    dropped: dict[str, Rows] = {}  # rows that a study cannot use, by the first column they lack

    @property
    def called(self) -> str:
        return self.site or name_agents([self.agent])

    def left_out(self, evidence: str) -> "Standing":
        return self.changed(state="left out", evidence=evidence, used=self.used and 0)

    def without_counts(self) -> "Standing":
        return self.changed(read=None, used=None, dropped={})


def amended(
    summary: Mapping[str, Any], reported: Mapping[str, Any], quarantines: bool
) -> dict[str, Any]:
    """A summary with what its model has `reported`. Rows in quarantine do not count as used."""
    whole = {**summary, **reported}
    for key in ("warnings", "advice"):
        if key in reported:
            whole[key] = [*dict.fromkeys([*summary.get(key, ()), *reported[key]])]
    sites = whole.get("sites", ())
    named = [site["agent"] for site in sites if site["state"] == "left out"]
    whole["suspects"] = sorted({*summary["suspects"], *named})
    out = {site["agent"] for site in sites if site["state"] != "used"}
    out |= {*whole["suspects"]} - {*learned_from(summary)} if quarantines else set()
    whole["rows"] = [
        row | {"used": 0, "left_out": row["left_out"] + row["used"]} if row["agent"] in out else row
        for row in whole.get("rows", ())
    ]
    return whole


def missing_sites(summary: Mapping[str, Any]) -> list[str]:
    """A line for each site whose rows are not in the model."""
    lines = []
    for site in map(Standing.model_validate, summary.get("sites", ())):
        if site.state == "left out":
            rows = "" if site.read is None else f", with {site.read:,} row{'s' * (site.read != 1)}"
            lines.append(f"Left out: {site.called}{rows}. {site.evidence}")
        elif site.state == "absent" and site.evidence:
            lines.append(f"Absent: {site.called}. {site.evidence}")
        elif site.state == "absent":
            lines.append(f"Absent: {site.called} did not answer, so its rows are not in the model.")
        elif site.state == "no rows":
            causes = ", ".join(f"{n:,} lack {column}" for column, n in site.dropped.items())
            lines.append(f"No usable rows: {site.called}" + f"; {causes}" * bool(causes) + ".")
    return lines
