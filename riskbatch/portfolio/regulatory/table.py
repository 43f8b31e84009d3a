"""The table `regulatory`: a portfolio's Basel figures by asset class, and the checks of the columns that they take."""

from collections.abc import Iterator

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.errors import Problem
from riskbatch.job.settings import TIME_SLACK
from riskbatch.job.workload import Shard, ShardResult
from riskbatch.models.curves import row_curves
from riskbatch.models.model import Context
from riskbatch.models.obligors import ASSET_CLASSES
from riskbatch.portfolio.book.loans import Names, RowOrder
from riskbatch.portfolio.estimates import FigureRequest, Figures
from riskbatch.portfolio.regulatory.formulas import LEVEL, RISK_WEIGHT, granularity_terms, loan_charges
from riskbatch.portfolio.schemas import portfolio_table
from riskbatch.portfolio.tabulation import Tabulation
from riskbatch.tables.rows import Finding
from riskbatch.tables.schema import Column, with_error

ALL = "all"
REGULATORY = portfolio_table(
    "regulatory",
    "Basel IRB capital, if measures.regulatory is set. Each row treats its loans as a book.",
    Column("asset_class", f'the class of the loans, or "{ALL}"', kind="text"),
    Column("exposure", "their exposure at default", "money"),
    Column("expected_loss", "the sum of exposure * lgd * one-year PD, raised to its floor", "money"),
    Column("capital", "the capital for unexpected loss", "money"),
    Column("risk_weighted_assets", "12.5 times the capital", "money"),
    Column("herfindahl_index", "the sum of the obligors' squared shares of the exposure", "fraction"),
    Column("granularity_adjustment", "the capital for single names, to first order; not part of capital", "money"),
    *with_error(Column("economic_capital", f"on {ALL}: the model's own, at one year and the level {LEVEL}", "money")),
)
_MOST_HERFINDAHL = 0.01
_MOST_SALES = 2e6
_FIGURES = (
    "exposure",
    "expected_loss",
    "capital",
    "risk_weighted_assets",
    "herfindahl_index",
    "granularity_adjustment",
)


def check_regulatory(shard: Shard, order: RowOrder) -> ShardResult:
    """The errors and warnings about a shard's asset classes and sales, beyond their declared ranges."""
    if not shard.settings.measures.regulatory:
        return ShardResult()
    rows = shard.tables["obligors"]
    empty = ~rows.filled("asset_class") if rows.has("asset_class") else order.first_of_each(order.portfolio >= 0)
    lacking = f"is missing; measures.regulatory needs one of {', '.join(ASSET_CLASSES)} for each loan"
    huge = order.first_of_each(rows.numbers("annual_sales")[order.positions] > _MOST_SALES)
    in_euros = "is read as millions of euros, so the firm counts as large; if it is in euros, divide it"
    return ShardResult(
        errors=rows.problems([Finding(empty, "asset_class", lacking)]),
        warnings=rows.problems([Finding(huge, "annual_sales", in_euros)]),
    )


class RegulatoryCapital:
    """The Basel figures of a checked shard's portfolios. Each one's problems go to `outcome` as it is added."""

    def __init__(self, shard: Shard, names: Names, outcome: ShardResult) -> None:
        self._names, self._outcome, loans = names, outcome, names.loans
        # The formulas take the PD of a whole year, also for a loan that matures sooner.
        rows = names.rows.without("maturity")
        curves = row_curves(rows, np.ones(1), Context(shard.settings, shard.tables))
        self._errors = rows.problems(curves.errors)
        self._count, self._is_alive = rows.numbers("count", 1.0), curves.default[:, 0] < 1
        self._owner = np.arange(len(rows)).repeat(np.diff(loans.starts))
        codes, labels = loans.rows.codes("asset_class")
        self._asset_class = np.array([ASSET_CLASSES.index(label) for label in labels])[codes]
        effective = loans.rows.numbers("effective_maturity")
        maturity = np.where(np.isnan(effective), loans.rows.numbers("maturity"), effective)
        pd, sales = curves.default[self._owner, 0], loans.rows.numbers("annual_sales")
        charges = loan_charges(self._asset_class, pd, maturity, sales)
        self._amounts = np.array([loans.exposure, loans.loss, *(loans.loss * charge for charge in charges)])

    def add_to(self, tabulation: Tabulation, portfolio: int, figures: Figures, request: FigureRequest) -> None:
        """Adds the rows of the portfolio at this place among the ids, whose model gave these figures."""
        portfolio_id, names = self._names.portfolio_ids[portfolio], self._names
        if errors := [error for error in self._errors if error.group == portfolio_id]:
            self._outcome.errors += errors
            return
        loans = np.arange(*names.loans.starts[names.starts[portfolio : portfolio + 2]])
        asset_class = self._asset_class[loans]
        books = {ASSET_CLASSES[place]: loans[asset_class == place] for place in np.unique(asset_class)} | {ALL: loans}
        columns = dict(zip(_FIGURES, np.array(list(map(self._book_figures, books.values()))).T, strict=True))
        economic = np.full((2, len(books)), np.nan)
        economic[:, -1] = _economic_capital(figures, request)
        columns |= {"economic_capital": economic[0], "economic_capital_error": economic[1]}
        tabulation.add(REGULATORY.name, portfolio_id, {"asset_class": np.array(list(books), object), **columns})
        self._outcome.warnings += [Problem(doubt, group=portfolio_id) for doubt in _doubts(columns, list(books))]

    def _book_figures(self, loans: Integers) -> list[float]:
        """Those that `_FIGURES` names, with these loans as a book."""
        firsts = np.flatnonzero(np.diff(self._owner[loans], prepend=-1))
        exposure, loss, expected_loss, capital = np.add.reduceat(self._amounts[:, loans], firsts, axis=1)
        names = self._owner[loans[firsts]]
        count = self._count[names]
        whole, required = count @ exposure, count @ capital
        terms = (count * self._is_alive[names]) @ granularity_terms(exposure, loss, expected_loss, capital)
        herfindahl = count @ (exposure / whole) ** 2 if whole else np.nan
        adjustment = terms / required if required else np.nan
        return [whole, count @ expected_loss, required, RISK_WEIGHT * required, herfindahl, adjustment]


def _economic_capital(figures: Figures, request: FigureRequest) -> tuple[float, float]:
    """As in `risk`, with its error; NaN if that lacks the date or the level."""
    dates = request.reported[np.abs(request.dates[request.reported] - 1) <= TIME_SLACK]
    levels = np.flatnonzero(np.abs(request.levels - LEVEL) <= 1e-12)
    if not len(dates) or not len(levels):
        return np.nan, np.nan
    quantile, mean, date, level = figures.value_at_risk, figures.expected_loss, dates[0], levels[0]
    return quantile.value[date, level] - mean.value[date], quantile.error[date, level] + mean.error[date]


def _doubts(columns: dict[str, Floats], classes: list[str]) -> Iterator[str]:
    if np.isnan(columns["economic_capital"][-1]):
        yield (
            f"regulatory.economic_capital is empty, as it is taken at one year and the level {LEVEL}; "
            "let horizon.years and horizon.step give that date, and list that level in measures.levels"
        )
    is_lumpy = columns["herfindahl_index"] > _MOST_HERFINDAHL * (1 + 1e-9)
    if (is_lumpy := is_lumpy & ~np.isnan(columns["granularity_adjustment"])).any():
        rows = ", ".join(name for name, chosen in zip(classes, is_lumpy, strict=True) if chosen)
        yield (
            f"the granularity adjustment is of first order, and is rough where herfindahl_index is above "
            f"{_MOST_HERFINDAHL}, as for {rows}; the model's economic capital counts every name"
        )
