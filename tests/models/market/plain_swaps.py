"""The standard contract in plain Python, day by day: the twin of the schedule, the bootstrap and the tranche legs."""

from datetime import date, timedelta

import numpy as np

DAY = timedelta(1)
NODES, WEIGHTS = np.polynomial.legendre.leggauss(6)


def weekday_from(day):
    return day if day.weekday() < 5 else weekday_from(day + DAY)


def maturity_of(today, months):
    roll = max(day for year in (-1, 0) for month in (3, 9) if (day := date(today.year + year, month, 20)) <= today)
    years, month = divmod(roll.month + 2 + months, 12)
    return date(roll.year + years, month + 1, 20)


def coupon_days(today, maturity):
    standard = [date(year, month, 20) for year in range(today.year - 1, maturity.year + 1) for month in (3, 6, 9, 12)]
    moved = [weekday_from(day) for day in standard if day <= maturity]
    return [max(day for day in moved if day <= today + DAY), *(day for day in moved if day > today + DAY)]


def legs(today, maturity, discount, lost, left):
    """The protection leg, the clean annuity and the accrual, for curves that are smooth within each day."""
    days, settled = coupon_days(today, maturity), today
    for _ in range(3):
        settled = weekday_from(settled + DAY)
    ends = [(day - today).days - 1 for day in days[:-1]] + [(maturity - today).days]
    protection = annuity = 0.0
    for start, end, paid in zip(ends, ends[1:], days[1:], strict=False):
        times = (np.arange(max(start, 0), end)[:, None] + (1 + NODES) / 2) / 365
        weights = discount(times) * WEIGHTS / 730
        protection += (weights * slope(lost, times)).sum()
        annuity -= (weights * slope(left, times) * (365 * times - start + 0.5) / 360).sum()
        annuity += (end - start) / 360 * discount((paid - today).days / 365) * left(end / 365)
    elapsed, at_settlement = ((today - days[0]).days + 1) / 360, discount((settled - today).days / 365)
    return protection / at_settlement, annuity / at_settlement - elapsed, elapsed


def slope(curve, times, step=2e-5):
    return (8 * (curve(times + step) - curve(times - step)) - curve(times + 2 * step) + curve(times - 2 * step)) / (
        12 * step
    )


def log_linear(times, exponents):
    """exp(-exponent), which is linear from 0 through the points and keeps its last slope."""
    times, exponents = np.append(0, times), np.append(0, exponents)
    far = exponents[-1] + 100 * (exponents[-1] - exponents[-2]) / (times[-1] - times[-2])
    return lambda at: np.exp(-np.interp(at, [*times, times[-1] + 100], [*exponents, far]))
