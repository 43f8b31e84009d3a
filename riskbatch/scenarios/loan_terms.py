"""What shocks must know of dates, loans, currencies and the discount curve."""

import numpy as np
import pyarrow as pa

from riskbatch.arrays import Flags
from riskbatch.job.settings import TIME_SLACK, Market, Settings
from riskbatch.models.market.dates import years_of
from riskbatch.models.market.discount import DISCOUNT_CURVE, curve_exponents
from riskbatch.models.market.standard_contract import tenors_to, trade_date
from riskbatch.portfolio.book.currencies import FX_RATES, currency_code
from riskbatch.portfolio.inputs import TRANCHES
from riskbatch.scenarios.shock import Shock
from riskbatch.tables.rows import Rows

_AS_DATE = {"maturity": "maturity_date", "time": "date"}
_IN_YEARS = {date: years for years, date in _AS_DATE.items()}


def restated(rows: Rows, target: str, settings: Settings) -> tuple[str, pa.Array] | None:
    """If some rows state the target's figure in another column: that column, and by row the figure as the target."""
    market = settings.market
    if rows.has(other := _AS_DATE.get(target, "")):
        if rows.schema.name == TRANCHES.name and (today := trade_date(settings)) is not None:
            return other, pa.array(tenors_to(rows.dates(other), today))  # a standard contract's maturity is a tenor
        return other, pa.array(years_of(rows, target, other, market))
    if rows.has(other := _IN_YEARS.get(target, "")):
        return other, pa.nulls(len(rows), pa.date32())  # a date can only be set
    if rows.schema.name != DISCOUNT_CURVE.name:
        return None
    times = years_of(rows, "time", "date", market)
    if target == "zero_rate" and rows.has("discount_factor"):
        return "discount_factor", pa.array(curve_exponents(rows, times) / np.maximum(times, TIME_SLACK))
    if target == "discount_factor" and rows.has("zero_rate"):
        return "zero_rate", pa.array(np.exp(-curve_exponents(rows, times)))
    return None


def fixed_rows(rows: Rows, shock: Shock, market: Market) -> Flags:
    """The rows that are 1 by definition: the discount factor of time 0, and the rate of the job's own currency."""
    if rows.schema.name == DISCOUNT_CURVE.name:
        return years_of(rows, "time", "date", market) <= TIME_SLACK
    if rows.schema.name == FX_RATES.name and "currency" not in shock.filters:
        return rows.objects("currency") == currency_code(market.currency or "")
    return np.zeros(len(rows), np.bool_)
