"""Tranches as differences of two base tranches, each under a Gaussian copula with its own correlation."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.dependence.elliptical import Gaussian
from riskbatch.errors import Problem
from riskbatch.job.settings import TIME_SLACK, Method
from riskbatch.job.workload import BlockMap, Shard
from riskbatch.models.market.standard_contract import check_tenors, tenor_years, trade_date
from riskbatch.models.obligors import PORTFOLIO_ID
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.estimates import Estimate, FigureRequest, Figures
from riskbatch.portfolio.factor.method import FactorMethod
from riskbatch.portfolio.tranches.pricing import Deal, for_tranches_alone, is_basket_row
from riskbatch.tables.checks import check_columns
from riskbatch.tables.rows import Finding
from riskbatch.tables.schema import POSITIVE, ZERO_TO_ONE, Column, Range, TableSchema

BASE_CORRELATIONS = TableSchema(
    name="base_correlations",
    summary="Curves from which the tranches of obligors are priced. Rows without portfolio_id serve those without one.",
    columns=(
        PORTFOLIO_ID,
        Column("maturity", "the curve's, under isda as a tenor; every one if empty", "years", POSITIVE, optional=True),
        Column("detachment", "the top of the base tranche", "fraction", Range(0, 1, low_open=True)),
        Column("base_correlation", "the Gaussian correlation of that base tranche", "fraction", ZERO_TO_ONE),
    ),
    group_column="portfolio_id",
)
_SAME_BOUND = 1e-9


class BaseTranches:
    """The base tranches at all bounds of a deal, computed once for each correlation."""

    def __init__(self, book: Book, request: FigureRequest, method: Method, map_blocks: BlockMap = map) -> None:
        self._book, self._method, self._map_blocks, self._bounds = book, method, map_blocks, request.tranche_bounds
        self._tops = np.unique(self._bounds[self._bounds > 0])
        self._request = replace(
            for_tranches_alone(request),
            tranche_bounds=np.array([0 * self._tops, self._tops]),
            tranche_ends=np.full(len(self._tops), request.tranche_ends.max()),
        )
        self._figures: dict[float, Figures] = {}

    @property
    def warnings(self) -> list[str]:
        """The distinct warnings of all that has been computed so far."""
        return sorted({reason for figures in self._figures.values() for reason in figures.warnings})

    def shares(self, tranche: int, lower: float, upper: float) -> Floats:
        """One tranche's shares with these correlations at its bounds.

        The axes are (lost, left), (value, deviation of the upper base, deviation of the lower), and date.
        """
        bottom, top = self._bounds[:, tranche]
        if top == 1:  # the whole portfolio does not depend on its correlation
            upper = lower if bottom else 0.0
        above = self._base(top, upper)
        below = self._base(bottom, lower) if bottom else 0 * above
        return np.stack([above[:, 0] - below[:, 0], above[:, 1], below[:, 1]], axis=1) / (top - bottom)

    def _base(self, top: float, correlation: float) -> Floats:
        if correlation not in self._figures:
            flat = np.full(len(self._book.count), correlation)
            book = replace(self._book, copula=Gaussian(correlation=correlation), correlation=flat)
            self._figures[correlation] = FactorMethod(book, self._method, self._map_blocks).figures(self._request)
        figures, base = self._figures[correlation], np.searchsorted(self._tops, top)
        return top * np.array([[s.value[:, base], s.deviations[0, :, base]] for s in (figures.lost, figures.left)])


def as_estimates(shares: list[Floats]) -> tuple[Estimate, Estimate]:
    """The shares lost and left of all tranches, from each one's `BaseTranches.shares`."""
    lost, left = np.stack(shares, axis=-1)
    return Estimate(lost[0], lost[1:]), Estimate(left[0], left[1:])


class CurvePoint(NamedTuple):
    """A base correlation read from a curve, and whether it lies beyond the curve's points."""

    correlation: float
    is_beyond: bool


class BaseCurve(NamedTuple):
    """Points in rising order of maturity (0 if they serve every one) and detachment."""

    maturities: Floats
    detachments: Floats
    correlations: Floats

    def at(self, detachment: float, maturity: float) -> CurvePoint:
        """The correlation there: linear in detachment and then in maturity, and flat beyond the points."""
        maturities = np.unique(self.maturities)
        beyond = maturities[0] > 0 and not maturities[0] - TIME_SLACK <= maturity <= maturities[-1] + TIME_SLACK
        correlation = 0.0
        for one, unit in zip(maturities, np.eye(len(maturities)), strict=True):
            if weight := np.interp(maturity, maturities, unit):
                points, values = self.detachments[self.maturities == one], self.correlations[self.maturities == one]
                correlation += weight * np.interp(detachment, points, values)
                beyond |= not points[0] - _SAME_BOUND <= detachment <= points[-1] + _SAME_BOUND
        return CurvePoint(min(float(correlation), 1.0), bool(beyond) and 0 < detachment < 1)


def curves_by_portfolio(shard: Shard) -> dict[str | None, BaseCurve]:
    """The curves by portfolio id. None stands for the portfolios that have no curve of their own."""
    points: dict[str | None, list[list[float]]] = {}
    if (rows := shard.tables.get(BASE_CORRELATIONS.name)) is not None:
        maturities = tenor_years(rows.numbers("maturity", 0.0), trade_date(shard.settings))
        columns = [maturities, rows.numbers("detachment"), rows.numbers("base_correlation")]
        for owner, point in zip(rows.objects("portfolio_id"), np.transpose(columns).tolist(), strict=True):
            points.setdefault(owner, []).append(point)
    return {owner: BaseCurve(*np.transpose(sorted(own))) for owner, own in points.items()}


def price_from_curve(figures: Figures, book: Book, deal: Deal, curve: BaseCurve, shard: Shard) -> None:
    """Replaces the tranches' shares lost and left in `figures` by those that the base correlations give."""
    bases = BaseTranches(book, deal.request, shard.settings.method, shard.map_blocks)
    shares = [
        bases.shares(tranche, lower.correlation, upper.correlation)
        for tranche, (lower, upper) in enumerate(_at_bounds(curve, deal.request))
    ]
    figures.lost, figures.left = as_estimates(shares)
    figures.warnings += bases.warnings


def curve_warnings(figures: Figures, deal: Deal, curve: BaseCurve) -> list[str]:
    """A warning for each tranche beyond the curve's points, and for each whose figures no model could give."""
    beyond = [
        f"tranche {name!r} lies beyond the points of its base correlations, so the nearest point is used"
        for name, (lower, upper) in zip(deal.tranche_ids, _at_bounds(curve, deal.request), strict=True)
        if lower.is_beyond or upper.is_beyond
    ]
    return [*beyond, *arbitrage(deal, figures.lost, figures.left)]


def _at_bounds(curve: BaseCurve, request: FigureRequest) -> list[tuple[CurvePoint, CurvePoint]]:
    terms = zip(*request.tranche_bounds, request.dates[request.tranche_ends], strict=True)
    return [(curve.at(bottom, maturity), curve.at(top, maturity)) for bottom, top, maturity in terms]


def arbitrage(deal: Deal, lost: Estimate, left: Estimate) -> Iterator[str]:
    """A warning for each tranche whose figures no model could give.

    Two correlations need not belong to any one law of the loss.
    """
    live = np.arange(len(lost.value))[:, None] <= deal.request.tranche_ends
    slack = lost.error + left.error + 1e-9
    protection = deal.prices(lost, left)["protection_leg"]
    steps = np.diff(lost.value, axis=0, prepend=0)
    signs = {
        "a negative spread": protection.value < -protection.error - 1e-9,
        "a negative expected loss": (live & (lost.value < -slack)).any(axis=0),
        "an expected loss above its notional": (live & (left.value < -slack)).any(axis=0),
        "an expected loss that falls with time": (live & (steps < -2 * slack)).any(axis=0),
    }
    for tranche, name in enumerate(deal.tranche_ids):
        if shown := next((sign for sign, flags in signs.items() if np.take(flags, tranche)), None):
            yield f"the base correlations give tranche {name!r} {shown}, which no model can; it is kept as it is"


def check_curves(shard: Shard, portfolio_ids: list[str]) -> list[Problem]:
    """The errors in `base_correlations`, and one for each portfolio that has tranches but no curve."""
    if (rows := shard.tables.get(BASE_CORRELATIONS.name)) is None:
        return []
    if (tranches := shard.tables.get("tranches")) is None:
        return [Problem("inputs.base_correlations is used only to price tranches; add that input or remove this one")]
    owners, dated = rows.codes("portfolio_id")[0], rows.filled("maturity")
    keys = np.transpose([owners, rows.numbers("maturity", 0.0), rows.numbers("detachment")])
    _, kinds, copies = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    findings = [
        *check_columns(rows, BASE_CORRELATIONS.columns),
        *check_tenors(rows.numbers("maturity"), "maturity", trade_date(shard.settings)),
        Finding(copies[kinds] > 1, "detachment", "is repeated in its curve; give each point once"),
        Finding(
            ~dated & np.isin(owners, owners[dated]), "maturity", "is empty; fill it in all of a curve's rows or none"
        ),
    ]
    served, tranched = (
        set(rows.objects("portfolio_id")),
        set(tranches.objects("portfolio_id")[~is_basket_row(tranches)]),
    )
    reason = "the portfolio has tranches but no rows in base_correlations; add its curve, or price it in another job"
    bare = [name for name in portfolio_ids if tranched & {name, None} and not served & {name, None}]
    return rows.problems(findings) + [Problem(reason, group=name) for name in bare]
