"""The shares of a book's figures at the horizon, by name and by segment, from one backward sweep."""

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.estimates import Contributions, Estimate, exact
from riskbatch.portfolio.factor.laws.measured import Measured
from riskbatch.portfolio.factor.shares.contributions import Share, contributions
from riskbatch.portfolio.factor.shares.holders import Holders, NamesAndLoans
from riskbatch.portfolio.factor.sums.factor_sum import FactorSum, LawRequest
from riskbatch.portfolio.factor.sums.outcome_sum import OutcomeSum
from riskbatch.portfolio.segments.split import Split


def book_shares(
    book: Book,
    split: Split | None,
    loss: FactorSum,
    names: Integers,
    measured: Measured,
    request: LawRequest,
    large_pool: bool,
) -> tuple[Contributions, Contributions | None]:
    """The shares by name of the book and, with a split, by segment.

    `loss` is the sum at the horizon, and `names` are the places of its names in the book.
    """
    holders, middles, means = Holders(loss), np.zeros(len(book.count)), None
    if isinstance(loss, OutcomeSum):
        survey, means = loss.outcomes.survey, exact(np.zeros(len(book.count)))
        middles[names], means.value[names] = survey.middle * loss.count, (survey.middle + survey.mean) * loss.count
        if split is not None and len(uneven := split.uneven_names(book)):
            holders = NamesAndLoans(loss, split, uneven)
    if loss.mean_movement() > 0:
        held = contributions(loss, holders, measured, request, large_pool)
    else:
        nothing = Share(*np.zeros((3, len(request.levels), len(holders.is_name))))
        held = (Share(*np.zeros((3, len(holders.is_name)))), nothing, nothing)
    starts = (0 * middles, middles, middles)
    by_name = [_by_name(share, holders, names, start) for share, start in zip(held, starts, strict=True)]
    std, value_at_risk, shortfall = map(_estimate, by_name)
    of_names = Contributions(std, value_at_risk, shortfall, means)
    if split is None:
        return of_names, None
    by_segment = (_by_segment(own, share, holders, split) for own, share in zip(by_name, held, strict=True))
    return of_names, Contributions(*map(_estimate, by_segment))


def _by_name(held: Share, holders: Holders, names: Integers, start: Floats) -> Share:
    """The names' shares in the book's order, with `start` added to their values."""
    share = Share(*np.zeros((3, *held.value.shape[:-1], len(start))))
    for whole, part in zip(share, held, strict=True):
        whole[..., names] = part.compress(holders.is_name, axis=-1)
    return share._replace(value=share.value + start)


def _by_segment(by_name: Share, held: Share, holders: Holders, split: Split) -> Share:
    sums = split.add_up(np.stack(by_name))
    squares = split.add_up(by_name.change**2)
    if len(holders.loans):
        sums += split.add_loans(np.stack(held)[..., ~holders.is_name], holders.loans)
        squares += split.add_loans(held.change[..., ~holders.is_name] ** 2, holders.loans)
    # Where few outcomes lie near the quantile, the names' changes are erratic, and can cancel by chance.
    return Share(sums[0], sums[1], sums[2] + np.sqrt(squares))


def _estimate(share: Share) -> Estimate:
    return Estimate(share.value, (np.abs(share.change) + share.doubt)[None])
