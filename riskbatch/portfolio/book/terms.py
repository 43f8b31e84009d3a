"""How each loan repays, as the arrays that the kernels read."""

import datetime

import numpy as np

from riskbatch.arrays import Flags, Floats, Integers, Values
from riskbatch.kernels.loans.payments import Terms, amounts_owed
from riskbatch.portfolio.book.schedules import Schedules
from riskbatch.tables.rows import DAYS_A_YEAR, Rows
from riskbatch.tables.schema import TIME_SLACK


def repays_as(rows: Rows, *kinds: str) -> Flags:
    """By row, whether its `amortisation` is one of these."""
    codes, labels = rows.codes("amortisation")
    return np.array([*(label in kinds for label in labels), False])[codes]


def loan_terms(
    rows: Rows, starts: Integers, fx_rate: Floats, lgd: Floats, schedules: Schedules, date: datetime.date | None
) -> Terms:
    """The terms of checked loans, whose `maturity` is filled in years and whose names begin at `starts`.

    `fx_rate` and `lgd` are by loan, and `date` is the valuation date.
    """
    payments = np.bincount(schedules.loan, minlength=len(rows))
    has_schedule = payments > 0
    rate = np.where(repays_as(rows, "annuity"), rows.numbers("interest_rate", 0.0), 0.0)
    terms = Terms(
        starts=starts,
        drawn=fx_rate * rows.numbers("exposure"),
        further=fx_rate * further_drawing(rows),
        lgd=lgd,
        lgd_std=rows.numbers("lgd_std", 0.0),
        maturity=rows.numbers("maturity", np.inf),
        payments=payments,
        growth=np.where(has_schedule, np.nan, np.log1p(rate / rows.numbers("payments_per_year", 12.0))),
        first=np.where(has_schedule, np.cumsum(payments) - payments, -1),
        stride=np.ones(len(rows), np.int64),
        times=schedules.time,
        balances=schedules.balance * fx_rate[schedules.loan],
    )
    return with_regular_dates(terms, rows, repays_as(rows, "linear", "annuity") & ~has_schedule, date)


def with_regular_dates(terms: Terms, rows: Rows, chosen: Flags, date: datetime.date | None) -> Terms:
    """The terms with the `chosen` loans paying `payments_per_year` times a year, back from their maturities."""
    frequency, times = rows.numbers("payments_per_year", 12.0), terms.times
    stride, first = np.where(chosen, 12 / frequency, terms.stride).astype(np.int64), np.where(chosen, -1, terms.first)
    payments = terms.payments.copy()
    payments[chosen] = np.ceil((terms.maturity - TIME_SLACK) * frequency)[chosen].clip(1)
    if date is not None and (dated := chosen & rows.filled("maturity_date")).any():
        calendar, places, payments[dated] = _calendar(rows.dates("maturity_date")[dated], stride[dated], date)
        first[dated], times = len(times) + places, np.append(times, calendar)
    return terms._replace(payments=payments, first=first, stride=stride, times=times)


def each_loan_alone(terms: Terms) -> Terms:
    """The same terms with each loan as a name of its own."""
    return terms._replace(starts=np.arange(len(terms.drawn) + 1))


def balances_at(terms: Terms, time: float) -> Floats:
    """By loan, its balance at a time in years, in money. A payment due then is still owed."""
    loans, drawn_only = np.arange(len(terms.drawn)), terms._replace(further=np.zeros(len(terms.drawn)))
    return amounts_owed(each_loan_alone(drawn_only), loans, np.full(len(loans), time, np.float64))[0]


def further_drawing(rows: Rows) -> Floats:
    """By row, what is drawn at default beyond the balance, in the row's currency."""
    return rows.numbers("undrawn", 0.0) * rows.numbers("ccf", 0.0)


def _calendar(maturities: Values, stride: Integers, date: datetime.date) -> tuple[Floats, Integers, Integers]:
    """The time of each day of the month in each month, and by loan the place of its first payment and their number.

    A day that a month lacks is its last. Months count back from the maturity each time, so the 31st stays the 31st.
    """
    today, due = np.datetime64(date, "D"), maturities.astype("datetime64[M]")
    month, day = (due - today.astype("datetime64[M]")).astype(np.int64), (maturities - due).astype(np.int64)
    openings = (today.astype("datetime64[M]") + np.arange(month.max() + 2)).astype("datetime64[D]")
    elapsed = (openings - today).astype(np.int64)
    times = np.minimum(elapsed[:-1] + np.arange(31)[:, None], elapsed[1:] - 1) / DAYS_A_YEAR
    payments = month // stride + (times[day, month % stride] > 0)
    return times.ravel(), day * times.shape[1] + month - (payments - 1) * stride, payments


def terms_of(terms: Terms, names: Integers | slice) -> Terms:
    """The terms of some names: views for a run of them, else copies. The tables of times are shared."""
    loans: Integers | slice
    if isinstance(names, slice):
        starts = terms.starts[names.start : names.stop + 1]
        loans, starts = slice(starts[0], starts[-1]), starts - starts[0]
    else:
        starts, loans = runs_of(terms.starts, names)
    by_loan = {field: getattr(terms, field)[loans] for field in Terms._fields[1:-2]}
    return terms._replace(starts=starts, **by_loan)


def runs_of(starts: Integers, chosen: Integers) -> tuple[Integers, Integers]:
    """For some of the runs that begin at `starts`: where each begins when they are joined, and their positions."""
    sizes = starts[chosen + 1] - starts[chosen]
    joined = np.append(0, np.cumsum(sizes))
    return joined, np.arange(joined[-1]) + (starts[chosen] - joined[:-1]).repeat(sizes)
