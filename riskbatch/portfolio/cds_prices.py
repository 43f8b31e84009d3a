"""The table `cds_prices`: each quoted standard swap, priced on its obligor's bootstrapped curve."""

from collections.abc import Collection

import numpy as np
import pyarrow as pa

from riskbatch.job.workload import Shard
from riskbatch.models.catalogue import select_models
from riskbatch.models.curves import model_parameters
from riskbatch.models.market.cds import CDS, COUPON, bootstrap
from riskbatch.models.market.standard_contract import maturity_dates, schedule_to, trade_date
from riskbatch.models.model import Context
from riskbatch.portfolio.book.loans import Names
from riskbatch.portfolio.schemas import portfolio_table
from riskbatch.tables.schema import Column

CDS_PRICES = portfolio_table(
    "cds_prices",
    'Each quoted swap of the obligors of model cds, for one unit of notional, if pricing.convention is "isda".',
    Column("obligor_id", "the obligor", kind="text"),
    Column("tenor", "the quote's tenor", "years"),
    Column("maturity", "the time at which that tenor ends", "years"),
    Column("maturity_date", "the same as a date", kind="date"),
    Column("par_spread", "the coupon at which the upfront is 0", "per year"),
    Column("annuity", "the value at settlement of a coupon of 1, less what has accrued", "years"),
    Column("upfront", "the clean upfront that the buyer pays at cds_coupon; empty without one", "fraction"),
    Column("accrued", "the part of the next coupon that the seller refunds at settlement", "fraction"),
)


def cds_prices(shard: Shard, names: Names, portfolios: Collection[int]) -> dict[str, pa.Table]:
    """The table under its name, or nothing if it has no rows. `portfolios` are places among the shard's ids."""
    if (today := trade_date(shard.settings)) is None:
        return {}
    quoted = next((rows for model, rows in select_models(names.rows)[0] if model is CDS), names.starts[:0])
    quoted = quoted[np.isin(np.searchsorted(names.starts, quoted, side="right") - 1, list(portfolios))]
    if not len(quoted):
        return {}
    rows = names.rows.take(quoted)
    found = bootstrap(model_parameters(CDS, rows), Context(shard.settings, shard.tables))
    assert found.legs is not None
    row, quote = np.nonzero(~np.isnan(found.quotes.values))
    (protection, annuity), coupon = found.legs[:, row, quote], rows.numbers(COUPON.name)[row]
    maturities = found.hazards.tenors
    figures = {
        "tenor": found.quotes.tenors[quote],
        "maturity": maturities[quote],
        "maturity_date": maturity_dates(found.quotes.tenors, today)[quote],
        "par_spread": protection / annuity,
        "annuity": annuity,
        "upfront": protection - coupon * annuity,
        "accrued": coupon * schedule_to(maturities[0], today).elapsed,
    }
    ids = {name: rows.cells(name).take(row) for name in ("portfolio_id", "obligor_id")}
    return {CDS_PRICES.name: pa.table(ids | {n: pa.array(cells, from_pandas=True) for n, cells in figures.items()})}
