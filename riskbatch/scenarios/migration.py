"""What shocks must know of migration: a loan's value has one source, and a shock to another passes it by."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from riskbatch.arrays import Flags
from riskbatch.job.settings import Settings
from riskbatch.models.market.dates import years_of
from riskbatch.models.market.discount import DISCOUNT_CURVE
from riskbatch.models.market.transitions import TRANSITIONS
from riskbatch.portfolio.migration.curves import RATING_CURVES
from riskbatch.portfolio.migration.prices import RATING_VALUES, priced_loans
from riskbatch.portfolio.migration.scale import Scale
from riskbatch.portfolio.migration.valuation import needs_value
from riskbatch.scenarios.cells import ShockedTable
from riskbatch.scenarios.shock import Shock
from riskbatch.tables.rows import Rows


def shock_curves(shock: Shock, curves: ShockedTable, chosen: Flags) -> Flags:
    """Shocks the `chosen` rows of `rating_curves`, and returns a mask of those that it changed, [row].

    A shift of the spread moves a zero rate by as much. A row is never given a second kind of rate.
    """
    changed = curves.apply(shock, chosen & curves.rows.filled(str(shock.column)))
    if (shock.column, shock.operation) == ("spread", "shift"):
        changed |= curves.apply(replace(shock, column="zero_rate"), chosen)
    return changed


def unshocked_values(
    shocks: Sequence[Shock], settings: Settings, tables: Mapping[str, Rows]
) -> Iterator[tuple[int, str, int]]:
    """For each shock to rates or prices that leaves some loans' values alone: its position, the cause, their number."""
    of_rates = [at for at, shock in enumerate(shocks) if _is_riskless(shock)]
    of_curves, of_prices = (
        [at for at, shock in enumerate(shocks) if table.name in shock.tables and not _is_of_one_name(shock)]
        for table in (RATING_CURVES, RATING_VALUES)
    )
    if not (of_rates or of_curves or of_prices):
        return
    loans, horizon = tables["obligors"], settings.horizon.years
    scale = Scale.of(tables[TRANSITIONS.name], horizon)
    maturity = years_of(loans, "maturity", "maturity_date", settings.market)
    is_valued, is_priced = needs_value(maturity, scale.states_of(loans), scale, horizon), np.zeros(len(loans), np.bool_)
    if RATING_VALUES.name in tables:
        is_priced = priced_loans(tables[RATING_VALUES.name], loans)
    priced, discounted = int((is_valued & is_priced).sum()), int((is_valued & ~is_priced).sum())
    if not of_prices:
        cause = "loan(s) whose values are in rating_values, for which shock price"
        yield from ((at, cause, priced) for at in {*of_rates, *of_curves})
    if not of_curves:
        yield from ((at, "loan(s) valued from rating_curves, for which shock spread", discounted) for at in of_prices)
        if discounted and tables[RATING_CURVES.name].has("zero_rate"):
            cause = "loan(s) whose rating_curves are zero rates, for which shock rating_curves.zero_rate"
            yield from ((at, cause, discounted) for at in of_rates)


def _is_riskless(shock: Shock) -> bool:
    return shock.key == "market.rate" or DISCOUNT_CURVE.name in shock.tables


def _is_of_one_name(shock: Shock) -> bool:
    return "obligor_id" in shock.filters
