"""Nth-to-default swaps: tranches, one name wide, of the number of defaults."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.dependence.interface import Copula
from riskbatch.errors import Problem
from riskbatch.job.settings import TIME_SLACK
from riskbatch.job.workload import Shard
from riskbatch.kernels.loans.periods import count_periods
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.book.loans import Names, join_loans, loss_given_default
from riskbatch.portfolio.estimates import Estimate, FigureRequest, Figures
from riskbatch.portfolio.inputs import TRANCHES
from riskbatch.portfolio.methods import choose_method
from riskbatch.portfolio.tranches.pricing import NTH, Deal, basket_orders, for_tranches_alone, tranche_maturities
from riskbatch.tables.rows import Finding, Rows

_ALIKE = 1e-9
_PREPAYING = ("prepay_rate", "prepay_probability", "prepay_barrier")
_ORDER_MATTERS = "so what an nth_to_default pays would depend on the order of exits"


def counting_book(book: Book) -> Book:
    """The book in which each default loses 1 and nothing else happens, so that its loss counts the defaults."""
    ones = np.ones(len(book.count))
    return replace(book, exposure=ones, loss=ones, loss_std=None, prepay=None, prepay_error=None, outcomes=None)


def basket_request(book: Book, deal: Deal) -> FigureRequest:
    """The deal's baskets as tranches of the counting book, whose share lost is the chance of n defaults or more."""
    is_basket = deal.nth_to_default > 0
    nth = deal.nth_to_default[is_basket]
    return replace(
        for_tranches_alone(deal.request),
        tranche_bounds=np.array([nth - 1, nth]) / book.count.sum(),
        tranche_ends=deal.request.tranche_ends[is_basket],
        recovery_writes_down=False,
    )


def basket_lgd(book: Book) -> float:
    """The share of its notional that a basket pays: the mean LGD, which all its names have."""
    return float(book.loss[0] / book.exposure[0])


def price_baskets(figures: Figures, book: Book, deal: Deal, shard: Shard) -> None:
    """Replaces the shares lost and left in `figures` of the deal's baskets, if it has any."""
    if not deal.has_baskets:
        return
    counting, request = counting_book(book), basket_request(book, deal)
    method = choose_method(counting, shard)
    if method.name == "simulation":  # It steers its paths by the levels.
        request = replace(request, levels=deal.request.levels)
    counted = method.run(counting, request, shard)
    (reached, deviations), lgd, is_basket = counted.lost, basket_lgd(book), deal.nth_to_default > 0
    figures.lost = _with_columns(figures.lost, is_basket, Estimate(lgd * reached, lgd * deviations))
    figures.left = _with_columns(figures.left, is_basket, Estimate(1 - reached, -deviations))
    figures.warnings += [f"in the number of defaults, for nth_to_default: {reason}" for reason in counted.warnings]


def _with_columns(shares: Estimate, chosen: Flags, new: Estimate) -> Estimate:
    """Two methods may give different numbers of deviations, and the missing ones are 0."""
    value = shares.value.copy()
    deviations = np.zeros((max(len(shares.deviations), len(new.deviations)), *value.shape))
    deviations[: len(shares.deviations), :, ~chosen] = shares.deviations[:, :, ~chosen]
    value[:, chosen], deviations[: len(new.deviations), :, chosen] = new
    return Estimate(value, deviations)


def check_baskets(shard: Shard, copulas: Mapping[str, Copula], known: list[Problem]) -> list[Problem]:
    """An error for whatever keeps a portfolio from being a basket. Portfolios with `known` errors are passed over."""
    tranches, failed = shard.tables.get(TRANCHES.name), {problem.group for problem in known}
    if tranches is None or None in failed or not (orders := basket_orders(tranches)).any():
        return []
    baskets: dict[str | None, list[int]] = {}
    for position, owner in zip(np.flatnonzero(orders), tranches.objects("portfolio_id")[orders > 0], strict=True):
        baskets.setdefault(owner, []).append(int(position))
    if (names := _names_of(shard, lambda owner: owner not in failed and bool(baskets.keys() & {owner, None}))) is None:
        return []
    maturities, counts = tranche_maturities(tranches, shard.settings), names.rows.numbers("count", 1.0)
    problems, ends = [], []
    for portfolio_id, size in zip(names.portfolio_ids, np.add.reduceat(counts, names.starts[:-1]), strict=True):
        own = np.array(baskets.get(None, []) + baskets.get(portfolio_id, []))
        findings = _check_swaps(own, orders[own] > size, size, copulas[portfolio_id], shard)
        problems += [replace(problem, group=portfolio_id) for problem in tranches.problems(findings)]
        ends.append(maturities[own].max())
    return problems + names.rows.problems(_check_names(names, np.repeat(ends, np.diff(names.starts))))


def _names_of(shard: Shard, is_wanted: Callable[[str], bool]) -> Names | None:
    """The names of the wanted portfolios, which must be sound; None if there are none."""
    rows = shard.tables["obligors"]
    codes, portfolio_ids = rows.codes("portfolio_id")
    positions = np.flatnonzero(np.array([is_wanted(portfolio_id) for portfolio_id in portfolio_ids])[codes])
    if not len(positions):
        return None
    return join_loans(replace(shard, tables={**shard.tables, "obligors": rows.take(positions)}))


def _check_swaps(own: Integers, too_high: Flags, size: float, copula: Copula, shard: Shard) -> Iterator[Finding]:
    yield Finding(own[too_high], NTH, f"is above the portfolio's number of names; give at most {size:.0f}")
    if shard.settings.method.name == "large_pool":
        yield Finding(own[:1], NTH, "cannot be priced in a large pool, which has no nth name; leave method.name out")
    if copula.lgd_correlation:
        yield Finding(own[:1], NTH, f"is on LGDs that move with the factor, {_ORDER_MATTERS}; remove lgd_correlation")


def _check_names(names: Names, ends: Floats) -> Iterator[Finding]:
    """`ends` is by name: the last maturity of its portfolio's baskets, in years."""
    rows, loans, first = names.rows, names.loans, np.repeat(names.starts[:-1], np.diff(names.starts))
    yield Finding(names.exposure == 0, "exposure", "is 0, but each name of an nth_to_default has its notional; give it")
    lgd, unlike = loss_given_default(rows), f"differs between this portfolio's names, {_ORDER_MATTERS}; make it equal"
    yield Finding(np.abs(names.exposure - names.exposure[first]) > _ALIKE * names.exposure[first], "exposure", unlike)
    yield Finding(np.abs(lgd - lgd[first]) > _ALIKE, _given(rows, "lgd", "recovery"), unlike)
    for column in filter(rows.has, _PREPAYING):
        yield Finding(rows.numbers(column) > 0, column, f"lets the name prepay, {_ORDER_MATTERS}; leave it empty")
    matures = np.minimum.reduceat(loans.rows.numbers("maturity", np.inf), loans.starts[:-1]) < ends - TIME_SLACK
    reason = f"ends a loan before the basket, {_ORDER_MATTERS}; leave it empty, or shorten the basket"
    yield Finding(matures, _given(rows, "maturity_date", "maturity"), reason)
    if loans.terms is not None:
        repays = count_periods(loans.terms, np.arange(len(rows)), ends) > 1
        reason = f"the name's balance changes before the basket ends, {_ORDER_MATTERS}; make it a bullet"
        yield Finding(repays & ~matures, None, reason)


def _given(rows: Rows, usual: str, other: str) -> str:
    return usual if rows.has(usual) else other
