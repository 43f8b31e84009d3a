"""A portfolio's figures under CreditRisk+."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.job.settings import Settings
from riskbatch.job.workload import Shard
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.book.units import shared_unit
from riskbatch.portfolio.cost_drivers import CostDrivers
from riskbatch.portfolio.creditrisk_plus.inputs import factor_variances
from riskbatch.portfolio.creditrisk_plus.lattice import LatticeLaw
from riskbatch.portfolio.creditrisk_plus.losses import Losses, Part
from riskbatch.portfolio.creditrisk_plus.shares import tail_shares
from riskbatch.portfolio.creditrisk_plus.tails import Tail, TailSearch
from riskbatch.portfolio.distributions import Distribution, occupied
from riskbatch.portfolio.estimates import Contributions, Estimate, FigureRequest, Figures, exact

_MERGED_CELLS = 16
"""Beyond the highest value at risk, a rounded law is written with one row for this many cells."""
_LEAST_VARIANCE = 1e-100
_SHORT_OF = "some figures did not reach the tolerance {:g}; their error columns show what was reached"
_BEYOND_EXPOSURE = (
    "a value at risk is above the whole exposure, as creditrisk_plus lets an obligor default more than once; "
    "the model suits small PDs, so take a copula for this book"
)


class _Members(NamedTuple):
    """The names that follow one factor, with the shares of their default rates that do."""

    variance: float
    names: Integers
    weights: Floats


def creditrisk_plus_figures(book: Book, request: FigureRequest, shard: Shard) -> Figures:
    """The portfolio's figures at the requested dates. It has no tranches, and no law of the notional."""
    members, levels, dates = list(_members(book, shard)), request.levels, len(request.dates)
    stds, tail_figures = np.zeros(dates), np.zeros((2, 2, dates, len(levels)))  # value or error, VaR or shortfall
    laws, warnings = [], {}
    for date, default in enumerate(book.default):
        losses, certain = _losses(book, default, members), (default >= 1) * book.loss * book.count
        unit = shared_unit(book.loss[(default > 0) & (default < 1)])
        search = TailSearch(losses, certain.sum(), unit, shard.settings.method.tolerance)
        tails = search.tails(levels) if losses.parts else []
        stds[date], tail_figures[0, 1, date] = losses.std, losses.mean / (1 - levels)
        for tail in tails:
            found = np.array([[tail.fine.value_at_risk, tail.fine.expected_shortfall], tail.errors])
            tail_figures[:, :, date, tail.places] = found
        tail_figures[0, :, date] += certain.sum()
        if date in request.with_distribution:
            laws.append(_distribution(search.laws, certain.sum()))
        if search.missed_tolerance:
            warnings["tolerance"] = _SHORT_OF.format(search.missed_tolerance)
    if tail_figures[0, 0].max() > book.total_exposure * (1 + 1e-9):
        warnings["exposure"] = _BEYOND_EXPOSURE
    is_split = request.contributions or request.segments is not None
    shares = _contributions(losses, certain, tails, levels) if is_split else None
    return Figures(
        method="recursion",
        exposure=book.total_exposure,
        expected_loss=exact(book.expected_loss),
        expected_notional=exact(book.expected_notional),
        loss_std=exact(stds),
        value_at_risk=Estimate(tail_figures[0, 0], tail_figures[1:, 0]),
        expected_shortfall=Estimate(tail_figures[0, 1], tail_figures[1:, 1]),
        lost=exact(np.zeros((dates, 0))),
        left=exact(np.zeros((dates, 0))),
        loss=laws,
        notional=[],
        contributions=shares if request.contributions else None,
        segments=request.segments.summed(shares) if shares and request.segments is not None else None,
        warnings=list(warnings.values()),
    )


def seconds_to_transform(settings: Settings, drivers: CostDrivers) -> Floats:
    """A rough computing time for each portfolio. Its factors are not counted, but a large book has more."""
    factors = np.sqrt(drivers.names).clip(1, 10) if "factor_columns" in settings.dependence else 1.0
    passes = drivers.dates + settings.measures.contributions
    return passes * (3e-3 + 1e-3 * factors + 3e-7 * drivers.names)


def _members(book: Book, shard: Shard) -> Iterator[_Members]:
    """The factors that vary, and then all that does not."""
    names, variances = len(book.count), factor_variances(book, shard)
    if book.loadings is None:
        yield _Members(variances[0] * (variances[0] > _LEAST_VARIANCE), np.arange(names), np.ones(names))
        return
    weights, steady = book.loadings.matrix().tocsc(), np.ones(names)
    for factor in np.flatnonzero(variances > _LEAST_VARIANCE):
        own = slice(*weights.indptr[factor : factor + 2])
        steady[weights.indices[own]] -= weights.data[own]
        yield _Members(variances[factor], weights.indices[own].astype(np.int64), weights.data[own])
    yield _Members(0.0, np.flatnonzero(steady > 1e-15), steady[steady > 1e-15])


def _losses(book: Book, default: Floats, members: list[_Members]) -> Losses:
    """The loss of the names whose default is not certain."""
    rates, parts = default * book.count * ((default < 1) & (book.loss > 0)), []
    for variance, names, weights in members:
        own = rates[names] * weights
        if (can_lose := own > 0).any():
            parts.append(Part(variance, names[can_lose], own[can_lose], book.loss[names[can_lose]]))
    return Losses(parts, len(rates))


def _contributions(losses: Losses, certain: Floats, tails: list[Tail], levels: Floats) -> Contributions:
    if len(tails) == 1 and len(tails[0].places) == len(levels):
        shares, errors = tail_shares(tails[0])
    else:
        shares, errors = np.zeros((2, 2, len(levels), losses.names))
        shares[1] = losses.means / (1 - levels[:, None])
        for tail in tails:
            shares[:, tail.places], errors[:, tail.places] = tail_shares(tail)
    shares += certain
    return Contributions(
        loss_std=exact(losses.covariances / (losses.std or np.inf)),
        value_at_risk=Estimate(shares[0], errors[:1]),
        expected_shortfall=Estimate(shares[1], errors[1:]),
    )


def _distribution(laws: list[tuple[LatticeLaw, int]], certain: float) -> Distribution:
    """The widest law, with each narrower one in place of its lowest losses."""
    if not laws:
        return Distribution(np.array([certain]), np.ones(1), np.zeros(1))
    law, last = laws[0]
    noise = max(-3 * law.probabilities.min(), 1e-16 * law.probabilities.max())
    values = law.step * (law.first + np.arange(len(law.probabilities)))
    masses = np.where(law.probabilities > noise, law.probabilities, 0.0)
    if law.is_exact:
        return occupied(certain + values, masses, np.full(len(masses), max(noise, 1e-14)))
    if last:
        starts = np.append(np.arange(last + 1), np.arange(last + 1, len(masses), _MERGED_CELLS))
        moments, masses = np.add.reduceat(values * masses, starts), np.add.reduceat(masses, starts)
        values = np.divide(moments, masses, out=values[starts], where=masses > 0)
    for law, last in laws[1:]:
        is_above = values > law.step * last
        beyond = np.minimum(np.cumsum(masses[is_above][::-1])[::-1], law.beyond[last])
        beyond[0] = law.beyond[last]
        lowest = law.probabilities[: last + 1]
        values = np.append(law.step * np.arange(last + 1), values[is_above])
        masses = np.append(np.where(lowest > 1e-14, lowest, 0.0), -np.diff(beyond, append=0.0))
    return occupied(certain + values, masses)
