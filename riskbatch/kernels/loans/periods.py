"""A name's periods of default: between two of its loans' payments it owes, and can lose, one amount."""

from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import kernel, routine
from riskbatch.kernels.loans.default_times import Hazards, fill_default
from riskbatch.kernels.loans.payments import SLACK, Terms, fill_balances, payment_time, payments_before


class Periods(NamedTuple):
    """Periods of default, name after name and in order of time. A name has at least one. Amounts are one copy's."""

    starts: Integers
    """Where each name's periods begin, and where the last name's end."""
    end: Floats
    """In years. A default at this very time still falls in the period."""
    cumulative: Floats
    """The probability of default by the end; it never falls within a name."""
    exposure: Floats
    loss: Floats
    """At mean LGD."""
    loss_std: Floats


@routine
def _most_periods(terms: Terms, name: int, until: float) -> int:
    periods = 1
    for loan in range(terms.starts[name], terms.starts[name + 1]):
        periods += payments_before(terms, loan, until) + (terms.maturity[loan] < until - SLACK)
    return periods


@kernel
def count_periods(terms: Terms, names: Integers, until: Floats) -> Integers:
    """The periods of each of the names up to its own time `until`, if no two of its loans paid on one day."""
    counts = np.empty(len(names), np.int64)
    for place in range(len(names)):
        counts[place] = _most_periods(terms, names[place], until[place])
    return counts


@routine
def _fill_one_loan(terms: Terms, loan: int, until: float, periods: Periods, start: int) -> int:
    """Writes the periods of a name with one loan from `start` on, and returns the place after them."""
    stop = start + payments_before(terms, loan, until) + 1
    end, exposure = periods.end[start:stop], periods.exposure[start:stop]
    loss, loss_std = periods.loss[start:stop], periods.loss_std[start:stop]
    fill_balances(terms, loan, exposure)
    for period in range(len(end) - 1):
        end[period] = payment_time(terms, loan, period)
    end[-1] = until
    further, lgd, lgd_std = terms.further[loan], terms.lgd[loan], terms.lgd_std[loan]
    for period in range(len(end)):
        exposure[period] += further
        loss[period], loss_std[period] = exposure[period] * lgd, exposure[period] * lgd_std
    return stop


@routine
def _fill_several_loans(terms: Terms, name: int, until: float, periods: Periods, start: int) -> int:
    """As `_fill_one_loan`. Payments are added up from the last backwards, so that small balances keep their digits."""
    most = _most_periods(terms, name, until)
    times, paid, payer = np.empty(most), np.empty(most), np.empty(most, np.int64)
    count, exposure, loss, loss_std = 0, 0.0, 0.0, 0.0
    for loan in range(terms.starts[name], terms.starts[name + 1]):
        made = payments_before(terms, loan, until)
        fill_balances(terms, loan, paid[count : count + made + 1])
        for payment in range(made):
            times[count], payer[count] = payment_time(terms, loan, payment), loan
            paid[count] -= paid[count + 1]
            count += 1
        owed = paid[count] + terms.further[loan]
        if terms.maturity[loan] < until - SLACK:
            times[count], paid[count], payer[count] = terms.maturity[loan], owed, loan
            count += 1
        else:
            exposure, loss = exposure + owed, loss + owed * terms.lgd[loan]
            loss_std += owed * terms.lgd_std[loan]
    order = np.argsort(times[:count])
    stop = start + 1
    for place in range(count):
        stop += place == 0 or times[order[place]] > times[order[place - 1]] + SLACK
    period, end = stop - 1, until
    for place in range(count, -1, -1):
        if place < count:
            event = order[place]
            period -= times[event] + SLACK < end or place == count - 1
            end, exposure = times[event], exposure + paid[event]
            loss += paid[event] * terms.lgd[payer[event]]
            loss_std += paid[event] * terms.lgd_std[payer[event]]
        # Under a schedule that rises from 0, rounding could leave less than nothing.
        periods.end[period], periods.exposure[period] = end, max(exposure, 0.0)
        periods.loss[period], periods.loss_std[period] = max(loss, 0.0), max(loss_std, 0.0)
    return stop


@routine
def _fill_name(terms: Terms, hazards: Hazards, name: int, until: float, periods: Periods, start: int) -> int:
    """As `_fill_one_loan` for any name, with the default curve as it is at the end of all periods but the last."""
    if terms.starts[name + 1] - terms.starts[name] == 1:
        stop = _fill_one_loan(terms, terms.starts[name], until, periods, start)
    else:
        stop = _fill_several_loans(terms, name, until, periods, start)
    fill_default(hazards, name, periods.end[start : stop - 1], periods.cumulative[start : stop - 1])
    return stop


@kernel
def fill_periods(
    terms: Terms, hazards: Hazards, names: Integers, until: Floats, default: Floats, periods: Periods
) -> None:
    """Fills in the periods of the names, each up to its own `until`, by when it has defaulted with `default`.

    `until` is not after a name's last maturity. A curve that falls is lowered to the least of its later values.
    """
    periods.starts[0] = 0
    for place in range(len(names)):
        start = periods.starts[place]
        stop = periods.starts[place + 1] = _fill_name(terms, hazards, names[place], until[place], periods, start)
        least = periods.cumulative[stop - 1] = default[place]
        for period in range(stop - 2, start - 1, -1):
            least = periods.cumulative[period] = min(least, periods.cumulative[period])


class NameMeans(NamedTuple):
    """What one pass over all periods gives. Sums are by date, over all names and their copies; the rest is by name."""

    loss: Floats
    defaulted: Floats
    """The mean exposure at default."""
    alive: Floats
    """The mean exposure of the names that have neither defaulted nor prepaid."""
    scheduled: Floats
    """The exposure if none does."""
    name_loss: Floats
    """One copy's mean loss by the last date."""
    most_exposure: Floats
    most_loss: Floats


@kernel
def add_means(
    terms: Terms,
    hazards: Hazards,
    dates: Floats,
    maturity: Floats,
    default: Floats,
    prepay: Floats,
    count: Floats,
    scratch: Periods,
    means: NameMeans,
) -> None:
    """Adds all names to `means`, which start at 0. Curves are by name and date; `prepay` may have no rows."""
    for name in range(len(count)):
        stop = _fill_name(terms, hazards, name, min(dates[-1], maturity[name]), scratch, 0)
        for period in range(stop):
            means.most_exposure[name] = max(means.most_exposure[name], scratch.exposure[period])
            means.most_loss[name] = max(means.most_loss[name], scratch.loss[period])
        last = 0
        for date in range(len(dates)):
            while last < stop - 1 and scratch.end[last] < dates[date] - SLACK:
                last += 1
            later, loss, defaulted = default[name, date], 0.0, 0.0
            for period in range(last, -1, -1):
                earlier = min(later, scratch.cumulative[period - 1]) if period else 0.0
                loss += (later - earlier) * scratch.loss[period]
                defaulted += (later - earlier) * scratch.exposure[period]
                later = earlier
            owed = count[name] * scratch.exposure[last] if dates[date] <= maturity[name] + SLACK else 0.0
            means.loss[date] += count[name] * loss
            means.defaulted[date] += count[name] * defaulted
            means.alive[date] += owed * (1.0 - default[name, date] - (prepay[name, date] if len(prepay) else 0.0))
            means.scheduled[date] += owed
            means.name_loss[name] = loss
