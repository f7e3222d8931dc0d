"""A study's result: its table, how well it fits, and the means to predict from it."""

import logging
import math
from functools import cached_property
from pathlib import Path
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from p2p_agent.arrays import Floats
from p2p_agent.data.settings import Markers
from p2p_agent.errors import InputError
from p2p_agent.files.results import write_csv
from p2p_agent.files.schema import Schema
from p2p_agent.problems.glm.site import lower, symmetric
from p2p_agent.problems.glm.study.columns.coding import Coding
from p2p_agent.problems.glm.study.families import STUDIED, Name
from p2p_agent.problems.model import Columns, Model
from p2p_agent.problems.standing import Rows, Standing
from p2p_agent.problems.supervised.model import beside, typed

if TYPE_CHECKING:
    from p2p_agent.data.formats.tables.table import Table as Cells
    from p2p_agent.problems.glm.study.oracle import Study

log = logging.getLogger(__name__)

HEADER = ("term", "estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")


class Table(Schema):
    terms: list[str]
    estimates: list[float]
    covariance: list[float]  # its lower triangle, row by row
    freedom: int | None = None  # of Student's t, where that takes the normal's place

    def check(self) -> None:
        size = len(self.terms)
        if (len(self.estimates), len(self.covariance)) != (size, size * (size + 1) // 2):
            raise ValueError("estimates and covariance should fit the terms")

    @cached_property
    def matrix(self) -> Floats:
        return symmetric(self.covariance, len(self.terms))

    @property
    def errors(self) -> Floats:
        return np.sqrt(np.diag(self.matrix))

    def without_first(self) -> Self:
        covariance = lower(self.matrix[1:, 1:]).tolist()
        return self.changed(
            terms=self.terms[1:], estimates=self.estimates[1:], covariance=covariance
        )

    def rows(self) -> list[dict[str, Any]]:
        """With Wald's tests and 95% intervals."""
        estimates = np.array(self.estimates)
        statistics = estimates / self.errors
        if self.freedom:
            from scipy.special import stdtr, stdtrit

            reach, chances = stdtrit(self.freedom, 0.975), 2 * stdtr(self.freedom, -abs(statistics))
        else:
            reach = np.float64(NormalDist().inv_cdf(0.975))
            chances = np.array([math.erfc(abs(z) / math.sqrt(2)) for z in statistics])
        ends = estimates - reach * self.errors, estimates + reach * self.errors
        numbers = np.array([estimates, self.errors, statistics, chances, *ends]).T.tolist()
        return [
            dict(zip(HEADER, [t, *row], strict=True))
            for t, row in zip(self.terms, numbers, strict=True)
        ]


class Measures(Schema):
    log_likelihood: float
    auc: float | None = None
    concordance: float | None = None  # of pairs within a site
    r_squared: float | None = None
    dispersion: float | None = None  # Pearson's
    calibration: list[list[float]] = []  # rows, mean prediction and mean outcome


class Findings(Measures):
    formula: str
    family: str
    ratio: str | None = None
    event: str | None = None
    robust: bool
    n: Rows
    events: Rows | None = None
    aic: float
    table: Table
    all_sites: Table | None = None  # if a site is left out
    all_sites_failure: str | None = None  # or why there is no such table
    influence: dict[str, list[float]]
    warnings: list[str]


class StudyModel(Model):
    """`data` is a file, a DataFrame, a dict of columns, or a list of rows as dicts."""

    kind: Name
    formula: str
    coding: Coding
    study: Findings
    site_column: str | None = None
    site_effects: dict[str, str] | None = None  # each site's term; none for the first
    missing_values: Markers | dict[str, Markers] | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    @classmethod
    def of(
        cls,
        study: "Study",
        sites: list[Standing],
        findings: Findings,
        effects: dict[str, str] | None,
    ) -> Self:
        settings = study.settings
        column = settings.partition_column if isinstance(settings.partition_column, str) else "site"
        used = sum(site.state == "used" for site in sites)
        return cls(
            **settings.model_dump(include=cls.model_fields.keys() - {"site_effects"}),
            origin=f"the pooled fit of {used:,} site{'s' * (used > 1)}",
            sites=sites,
            coding=study.agreed.coding,
            study=findings,
            site_column=column if effects else None,
            site_effects=effects,
        )

    def fitted(self, x: Floats, origin: str) -> Self:
        return self.changed(origin=origin)

    def iterate_for(self, blank: Model) -> Floats:
        raise ValueError("a study's model cannot start a run")

    def on_sheet(self, sheet: str) -> Self:
        return self.changed(sheet=sheet)

    def reported(self) -> dict[str, Any]:
        study = self.study
        tables = {
            "coefficients": study.table.rows(),
            "all_sites": study.all_sites and study.all_sites.rows(),
        }
        rows = [
            {"agent": s.agent, "site": s.site, "read": s.read, "used": s.used, "held_out": 0}
            | {"left_out": s.read - s.used, "flaw": None, "dropped": s.dropped}
            for s in self.sites or ()
            if s.read is not None and s.used is not None
        ]
        found = study.model_dump(exclude={"table", "all_sites"}) | tables
        return super().reported() | {"study": found, "rows": rows, "warnings": study.warnings}

    def save(self, path: str | Path) -> None:
        """In a folder, also write the tables."""
        super().save(path)
        if not (folder := Path(path)).is_dir():
            return
        study, beside_it = self.study, folder / "coefficients-all-sites.csv"
        write_csv(folder / "coefficients.csv", HEADER, study.table.rows())
        if study.all_sites:
            write_csv(beside_it, HEADER, study.all_sites.rows())
        elif study.all_sites_failure:
            write_csv(beside_it, HEADER, [{"term": term} for term in study.table.terms])
        else:
            beside_it.unlink(missing_ok=True)

    @property
    def coefficients(self) -> dict[str, float]:
        return dict(zip(self.study.table.terms, self.study.table.estimates, strict=True))

    @property
    def classes(self) -> list[Any]:
        return [] if self.kind == "cox" or not self.coding.classes else typed(self.coding.classes)

    def predict(self, data: object) -> NDArray[Any]:
        """The expected outcome, such as the event's probability; for Cox, the relative hazard.

        It is NaN for a row that lacks a column, or has a level or a site that the study had not.
        """
        return self._means(self._read(data))

    def predict_proba(self, data: object) -> Floats:
        if not self.classes:
            raise InputError(f"this {self.study.family} model has no probabilities")
        return np.column_stack([1 - (events := self.predict(data)), events])

    def tabulate(self, data: Path) -> Columns:
        from p2p_agent.data.formats.typed import without_blank_rows

        table = without_blank_rows(self._read(data))
        given: Columns = [(name, table.text(at)) for at, name in enumerate(table.header or ())]
        return beside(given, [("prediction", self._means(table).tolist())])

    def _read(self, data: object) -> "Cells":
        from p2p_agent.data.formats import Dialect, read_table
        from p2p_agent.problems.glm.study.columns.formula import parse

        if isinstance(data, dict) and not any(map(np.ndim, data.values())):
            data = [data]
        return read_table(data, parse(self.formula).needs.columns, Dialect.of(self))

    def _means(self, cells: "Cells") -> Floats:
        from p2p_agent.data.formats.typed import typed as typed_columns
        from p2p_agent.data.rows import fold
        from p2p_agent.problems.glm.study.columns import design
        from p2p_agent.problems.glm.study.columns.formula import parse

        formula, coefficients = parse(self.formula), self.coefficients
        if formula.intercept and "Intercept" not in coefficients:
            raise InputError(
                "this study's intercepts have stayed at their sites, so it cannot predict"
            )
        site = [self.site_column] if self.site_column else []
        names = [*formula.explaining, *site]
        table = typed_columns(cells, names, [name for name in self.coding.text if name in names])
        complete, _ = design.Cases.complete(table, np.arange(len(cells)))
        scores = np.full(len(cells), np.nan)
        for _, cases in complete.blocks():
            columns = design.matrix(formula, self.coding, cases, strict=False)
            own = columns @ self.study.table.estimates[: columns.shape[1]]
            if effects := self.site_effects:
                at = design.codes_of(cases.column(site[0]), [*effects], fold)
                own += np.array([*(coefficients.get(t, 0.0) for t in effects.values()), np.nan])[at]
            scores[cases.rows] = own + design.offsets(formula, cases)
        if len(lacking := np.flatnonzero(np.isnan(scores))):
            text = "%s: no prediction for a gap, or for a value new to the study (%s in all)"
            log.warning(text, table.place(lacking[0]), f"{len(lacking):,}")
        with np.errstate(all="ignore"):
            return STUDIED[self.kind].mean(scores)
