"""Books from names: the exit curves of many portfolios are computed at once and then dealt out."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from riskbatch.arrays import Floats, Integers, Values
from riskbatch.dependence.elliptical import basel_correlation
from riskbatch.dependence.interface import Copula
from riskbatch.job.workload import Shard
from riskbatch.kernels.loans.periods import count_periods
from riskbatch.models.curves import row_curves
from riskbatch.models.model import Context
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.book.hazards import NameHazards, hazards_in, name_hazards
from riskbatch.portfolio.book.loans import Names
from riskbatch.portfolio.book.repaying import RepayingLoans
from riskbatch.portfolio.book.terms import terms_of
from riskbatch.portfolio.estimates import FigureRequest
from riskbatch.portfolio.loadings.weights import name_loadings
from riskbatch.tables.checks import sound_rows


class Assembly:
    """The exit curves of some portfolios that share their dates, with the `errors` and `warnings` that arose."""

    def __init__(
        self, shard: Shard, names: Names, portfolios: Integers, dates: Floats, copulas: dict[str, Copula]
    ) -> None:
        sizes = np.diff(names.starts)[portfolios]
        ends = np.cumsum(sizes)
        positions = np.arange(ends[-1]) + (names.starts[portfolios] - (ends - sizes)).repeat(sizes)
        self._spans = {int(p): slice(end - size, end) for p, size, end in zip(portfolios, sizes, ends, strict=True)}
        self._ids, self._copulas = names.portfolio_ids, copulas
        self._rows, self._context = names.rows.take(positions), Context(shard.settings, shard.tables)
        self._exposure, self._loss = names.exposure[positions], names.loss[positions]
        self._loss_std = None if names.loss_std is None else names.loss_std[positions]
        self._count = self._rows.numbers("count", 1.0)
        self._loadings = name_loadings(shard, self._rows)
        self._dates, self._curves = dates, row_curves(self._rows, dates, self._context)
        self._terms = None if names.loans.terms is None else terms_of(names.loans.terms, positions)
        self._hazards = self._hazards_of_payers()
        self.errors = self._rows.problems(self._curves.errors)
        self.warnings = self._rows.problems(self._curves.warnings)
        self._correlation = self._correlations([copulas[self._ids[p]].correlation for p in portfolios], sizes)

    def _hazards_of_payers(self) -> NameHazards | None:
        """The curves of the names that pay before the last date, if any does. Findings join the exit curves'."""
        if self._terms is None:
            return None
        curves, names = self._curves, np.arange(len(self._rows))
        until = np.minimum(self._dates[-1], self._maturity)
        pays = (count_periods(self._terms, names, until) > 1) & sound_rows(len(names), curves.errors)
        if not pays.any():
            return None
        found = name_hazards(self._rows, self._terms, names[pays], until, self._context)
        curves.errors += found.errors
        for finding in found.warnings:
            alike = [known for known in curves.warnings if known.reason == finding.reason]
            curves.warnings.append(finding._replace(rows=finding.rows[sound_rows(len(names), alike)[finding.rows]]))
        return found

    @cached_property
    def _maturity(self) -> Floats:
        return self._rows.numbers("maturity", np.inf)

    def _correlations(self, settings: list[float | str | None], sizes: Integers) -> Floats:
        given = self._rows.numbers("correlation")
        fallback = np.array([np.nan if setting == "basel" else setting or 0.0 for setting in settings])
        correlation = np.where(np.isnan(given), fallback.repeat(sizes), given)
        if len(basel := np.flatnonzero(np.isnan(correlation))):
            rows = self._rows.take(basel)
            # The formula takes the PD of a whole year, also for a loan that matures sooner.
            rows = rows.without("maturity")
            one_year = row_curves(rows, np.ones(1), self._context)
            self.errors += rows.problems(one_year.errors)
            correlation[basel] = basel_correlation(one_year.default[:, 0])
        return correlation

    def sound_portfolios(self) -> list[int]:
        """The portfolios without errors, as places among the shard's portfolio ids."""
        failed = {problem.group for problem in self.errors}
        return [portfolio for portfolio in self._spans if self._ids[portfolio] not in failed]

    def books(self) -> Iterator[Book]:
        """The book of each sound portfolio."""
        return map(self.book, self.sound_portfolios())

    def book(self, portfolio: int) -> Book:
        """The book of one sound portfolio. Its arrays are views of the assembly's."""
        span, curves, portfolio_id = self._spans[portfolio], self._curves, self._ids[portfolio]
        outcomes = self._repaying_loans(span)
        loss_std = None if self._loss_std is None else self._loss_std[span]
        # A loan that is drawn later has no deviation at time 0.
        is_random = loss_std is not None and (loss_std if outcomes is None else outcomes.terms.lgd_std).any()
        return Book(
            portfolio_id=portfolio_id,
            copula=self._copulas[portfolio_id],
            exposure=self._exposure[span],
            loss=self._loss[span],
            count=self._count[span],
            correlation=self._correlation[span],
            default=curves.default[span].T,
            prepay=_by_date(curves.prepay, span),
            source=self._rows,
            span=span,
            loss_std=loss_std if is_random else None,
            default_error=_by_date(curves.default_error, span),
            prepay_error=_by_date(curves.prepay_error, span),
            outcomes=outcomes,
            loadings=self._loadings and self._loadings.take(span),
        )

    def _repaying_loans(self, span: slice) -> RepayingLoans | None:
        """None for a book without payments before its last date, which needs no more than default and prepayment."""
        if self._terms is None or (found := self._hazards) is None or not found.hazards.end[span].any():
            return None
        return RepayingLoans(
            terms=terms_of(self._terms, span),
            hazards=hazards_in(found.hazards, span),
            dates=self._dates,
            maturity=self._maturity[span],
            count=self._count[span],
            default=self._curves.default[span],
            prepay=None if self._curves.prepay is None else self._curves.prepay[span],
            worse_hazards=found.worse and hazards_in(found.worse, span),
        )

    def curve_columns(self, portfolio: int, request: FigureRequest) -> dict[str, Values]:
        """One portfolio's columns of the table `exit_curves`: probabilities by name and reported date."""
        span, curves, times = self._spans[portfolio], self._curves, request.dates[request.reported]
        ids = self._obligor_ids[span]
        shape = (len(ids), len(times))
        dates = slice(None) if len(times) == len(request.dates) else request.reported
        columns = {"obligor_id": np.broadcast_to(ids[:, None], shape), "time": np.tile(times, len(ids))}
        for name, values in {
            "default_probability": curves.default,
            "default_probability_error": curves.default_error,
            "prepay_probability": curves.prepay,
            "prepay_probability_error": curves.prepay_error,
        }.items():
            columns[name] = np.zeros(shape) if values is None else values[span][:, dates]
        return columns

    @cached_property
    def _obligor_ids(self) -> Values:
        return self._rows.table["obligor_id"].to_numpy()


def _by_date(curves: Floats | None, span: slice) -> Floats | None:
    # The first name spares most books a pass over all of them.
    return curves[span].T if curves is not None and (curves[span.start].any() or curves[span].any()) else None
