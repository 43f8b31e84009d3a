"""Checks of an input as a whole, from what the reading of each of its pieces noted."""

from collections.abc import Mapping, Sequence
from decimal import Decimal

from riskbatch.errors import Problem
from riskbatch.reading.read import Remarks
from riskbatch.reading.read_log import ReadLog
from riskbatch.reading.rules.currencies import mixed_currencies
from riskbatch.reading.rules.selection import unmatched_values
from riskbatch.reading.rules.summary_rows import doubt_total_of_all
from riskbatch.reading.source import View

_FLOAT_ROUNDING = 1e-14


def doubts_of_whole(view: View, log: ReadLog, parts: Sequence[Remarks], name: str) -> list[Problem]:
    """The warnings on a total in a piece of its own, on several currencies, and on listed values that no row has."""
    return [
        *doubt_total_of_all((piece for own in parts for piece in own.sums), view.layout),
        *mixed_currencies((piece for own in parts for piece in own.currencies), name),
        *unmatched_values(view.layout, log, name),
    ]


def missed_total(view: View, log: ReadLog, fx_rates: Mapping[str, float], name: str) -> list[Problem]:
    """An error unless the rows that count add up to the job's `total`, if it gives one.

    With several currencies, the total may be in `market.currency` or be the sum of the amounts as they stand.
    """
    if view.layout.total is None or not (steps := log.reconciliation()) or steps[-1]["amount"] is None:
        return []
    wanted, sums = Decimal(view.layout.total), [steps[-1]["amount"]]
    rates = {view.job.currency or "": 1.0, **fx_rates}
    if log.by_currency and all(code in rates for code in log.by_currency):
        sums.append(sum(rates[code] * sum(own) for code, own in log.by_currency.items()))
    last_digit = int(wanted.as_tuple().exponent)
    if any(abs(own - float(wanted)) <= 10.0**last_digit / 2 + _FLOAT_ROUNDING * abs(own) for own in sums):
        return []
    places = max(2, -last_digit)
    rules = ", ".join(
        f"{step['amount'] or 0:,.{places}f} was {step['effect']} by {step['step']}" for step in steps[1:-1]
    )
    reason = (
        f"the {log.rows:,} rows that count add up to {sums[-1]:,.{places}f}, which differs by "
        f"{sums[-1] - float(wanted):+,.{places}f} from the job's `total` of {wanted:,f}{f' ({rules})' * bool(rules)}; "
        "check the column of amounts, its unit and the rows, or correct `total`"
    )
    return [Problem(reason, name)]
