"""A study's run, for a person and for a program."""

from dataclasses import dataclass
from typing import Any

from orchestrator.folder import Result
from p2p_agent.problems.catalog import findings
from p2p_agent.quoting import printable

_FILES = ("coefficients.csv", "coefficients-all-sites.csv", "describe.csv", "report.html")


def in_words(result: Result) -> str:
    files = [name for name in _FILES if (result.folder / name).exists()]
    lines = [*findings(result.summary), f"Wrote {', '.join(files)} in {result.folder}"]
    if logs := sorted(result.folder.glob("nodes/*/privacy.log")):
        lines.append(f"What left each node, and what only its owner learns: {logs[0]} and its like")
    return "\n".join(map(printable, lines))


@dataclass(frozen=True, repr=False)
class Study(Result):
    """Its tables are pandas DataFrames."""

    @property
    def coefficients(self) -> Any:
        return _frame(self.summary["study"]["coefficients"], "term")

    @property
    def coefficients_all_sites(self) -> Any:
        """None, unless a site was left out and the fit with it exists."""
        rows = self.summary["study"]["all_sites"]
        return rows and _frame(rows, "term")

    @property
    def covariance(self) -> Any:
        import pandas as pd

        table = self.model.study.table
        return pd.DataFrame(table.matrix, pd.Index(table.terms, name="term"), table.terms)

    @property
    def sites(self) -> Any:
        return _frame(self.summary["sites"], "site")

    def __repr__(self) -> str:
        return in_words(self)


def _frame(rows: list[dict[str, Any]], index: str) -> Any:
    import pandas as pd

    return pd.DataFrame(rows).set_index(index)
