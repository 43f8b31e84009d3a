"""A segment as a book of its own. It keeps the curves and the correlations that its names have in the whole book."""

from dataclasses import dataclass, fields, replace

import numpy as np

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.kernels.loans.payments import Terms, amounts_owed
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.book.hazards import hazards_in
from riskbatch.portfolio.book.outcomes import OutcomeSource
from riskbatch.portfolio.book.repaying import RepayingLoans
from riskbatch.portfolio.book.terms import runs_of, terms_of
from riskbatch.portfolio.migration.outcomes import MigratingLoans
from riskbatch.portfolio.segments.split import Split


def standalone_book(book: Book, split: Split, loans: Integers, dates: slice) -> Book:
    """The book of these loans, which rise, at some of its dates. Only its loss has a meaning, not its notional."""
    names, firsts = np.unique(split.loan_name[loans], return_index=True)
    exposure, loss, part = (
        np.add.reduceat(by_loan[loans], firsts) for by_loan in (split.loan_exposure, split.loan_loss, split.loan_part)
    )
    loss_std = None
    if book.loss_std is not None and (book.outcomes is not None or book.loss_std[names].any()):
        # An obligor draws one LGD for all its loans, and the segment has its part of what that loses.
        exposure, loss_std = part * book.exposure[names], part * book.loss_std[names]

    def curves(whole: Floats | None) -> Floats | None:
        return None if whole is None or not (own := _at(whole.T, names, dates)).any() else own.T

    return replace(
        book,
        exposure=exposure,
        loss=loss,
        count=book.count[names],
        correlation=book.correlation[names],
        default=_at(book.default.T, names, dates).T,
        prepay=curves(book.prepay),
        source=book.rows.take(names),
        span=slice(0, len(names)),
        loss_std=loss_std,
        default_error=curves(book.default_error),
        prepay_error=curves(book.prepay_error),
        outcomes=_outcomes(book, split, names, loans, dates),
        loadings=book.loadings and book.loadings.take(names),
    )


def _outcomes(book: Book, split: Split, names: Integers, loans: Integers, dates: slice) -> OutcomeSource | None:
    if (source := book.outcomes) is None:
        return None
    siblings = runs_of(split.loan_starts, names)[1]
    is_kept, is_random = np.isin(siblings, loans, assume_unique=True), book.loss_std is not None
    if isinstance(source, MigratingLoans):
        return replace(
            source,
            loans=_repaying(source.loans, names, is_kept, dates, is_random=is_random),
            rating=source.rating[names],
            value_lost=source.value_lost[siblings] * is_kept[:, None],
            premium=source.premium[siblings] * is_kept,
        )
    assert isinstance(source, RepayingLoans)
    has_payments = source.hazards.end[names].any()
    return _repaying(source, names, is_kept, dates, is_random=is_random) if has_payments else None


def _repaying(whole: RepayingLoans, names: Integers, is_kept: Flags, dates: slice, *, is_random: bool) -> RepayingLoans:
    """The other loans of these names stay, owing nothing, so that each name keeps its periods of default."""
    terms = terms_of(whole.terms, names)
    own = replace(
        whole,
        terms=terms._replace(
            drawn=terms.drawn * is_kept,
            further=terms.further * is_kept,
            growth=np.where(is_kept, terms.growth, 0.0),  # a schedule would bring its own balances
        ),
        hazards=hazards_in(whole.hazards, names),
        dates=whole.dates[dates],
        maturity=whole.maturity[names],
        count=whole.count[names],
        default=_at(whole.default, names, dates),
        prepay=None if whole.prepay is None else _at(whole.prepay, names, dates),
        worse_hazards=whole.worse_hazards and hazards_in(whole.worse_hazards, names),
    )
    if not is_random or is_kept.all():
        return own
    return _SharingLgd(**{field.name: getattr(own, field.name) for field in fields(own)}, all_terms=terms)


@dataclass(frozen=True, kw_only=True)
class _SharingLgd(RepayingLoans):
    """Some loans of names whose random LGD is drawn for all their loans together."""

    all_terms: Terms

    def owed(self, names: Integers, times: Floats) -> tuple[Floats, Floats, Floats]:
        """What each whole name owes at its time, in money, times the part of its mean loss that these loans have."""
        loss = super().owed(names, times)[1]
        whole = amounts_owed(self.all_terms, names.astype(np.int64), np.array(times))
        part = np.divide(loss, whole[1], out=np.zeros(len(loss)), where=whole[1] > 0)
        return part * whole[0], loss, part * whole[2]


def _at(by_name_and_date: Floats, names: Integers, dates: slice) -> Floats:
    return np.ascontiguousarray(by_name_and_date[:, dates][names])
