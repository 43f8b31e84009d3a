"""Obligor models fitted to quotes on each name."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa

from riskbatch.calibration.quotes.interface import MATURITY, QUOTES, QuoteBook
from riskbatch.calibration.quotes.obligors import EQUITY_MODELS, EQUITY_TYPES, OBLIGOR_QUOTE_TYPES, ObligorPricer
from riskbatch.calibration.quotes.tranches import PORTFOLIO
from riskbatch.calibration.search.fit import Fit, Parameter
from riskbatch.calibration.search.parameters import Cells, free_parameters
from riskbatch.calibration.target import Solved, Target
from riskbatch.calibration.targets.books import with_dependence
from riskbatch.calibration.targets.fitted_rows import (
    check_quoted,
    fitted_schema,
    fitted_table,
    keys_of,
    quoted_rows,
    started,
)
from riskbatch.calibration.targets.obligor_guesses import Quoted, obligor_guesses, tenor_guesses
from riskbatch.job.settings import Calibration
from riskbatch.job.workload import Reference, Shard, ShardResult
from riskbatch.models.catalogue import all_models
from riskbatch.models.curves import model_parameters
from riskbatch.models.market.discount import DISCOUNT_CURVE
from riskbatch.models.market.standard_contract import SWITCH, trade_date
from riskbatch.models.model import Context
from riskbatch.models.obligors import obligors_schema
from riskbatch.portfolio.book.loans import join_loans, loss_given_default, row_order
from riskbatch.portfolio.checks import check_portfolios
from riskbatch.portfolio.inputs import BOOK_TABLES
from riskbatch.tables.rows import Finding, Rows
from riskbatch.tables.schema import Column

_OBLIGORS = obligors_schema()
_FITTED = fitted_schema(_OBLIGORS)
_IDS = (PORTFOLIO, Column("obligor_id", "the obligor", kind="text"))
_MODELS = {
    name: columns
    for name, model in all_models().items()
    if (columns := [column for column in model.columns if column.kind == "number" and not column.switches])
}


def _parameters(calibration: Calibration, cells: Cells, quoted: Quoted = ()) -> list[Parameter]:
    columns, known = _MODELS[str(calibration.model)], {**cells, **calibration.starts}
    guesses = obligor_guesses(known, quoted)
    if columns[0].by_tenor:
        guesses |= tenor_guesses(columns[0], calibration.free, known, quoted)
    return free_parameters(calibration, columns, guesses, cells)


def _started(shard: Shard) -> Rows:
    rows, calibration = shard.tables[_OBLIGORS.name], shard.settings.calibration
    return started(rows, quoted_rows(rows, shard.tables[QUOTES], _IDS), calibration, partial(_parameters, calibration))


def _check(shard: Shard) -> ShardResult:
    rows, quotes = shard.tables[_OBLIGORS.name], shard.tables[QUOTES]
    error, warning = check_quoted(rows, quoted_rows(rows, quotes, _IDS), shard.settings.calibration)
    tables = {**shard.tables, _OBLIGORS.name: _started(shard)}
    checked = check_portfolios(with_dependence(Shard(shard.settings, tables), {"copula": "independent"}))
    errors = checked.errors + rows.problems([error]) + quotes.problems(_check_quotes(shard))
    return ShardResult(
        {}, errors, [w for w in checked.warnings if w.column != "correlation"] + rows.problems([warning])
    )


def _check_quotes(shard: Shard) -> Iterator[Finding]:
    rows, quotes, model = shard.tables[_OBLIGORS.name], shard.tables[QUOTES], shard.settings.calibration.model
    keys = keys_of(quotes, _IDS)
    on_equity = np.array([kind in EQUITY_TYPES for kind in quotes.objects("quote_type")], dtype=np.bool_)
    if model not in EQUITY_MODELS:
        yield Finding(on_equity, "quote_type", f"can be fitted only by the models {' and '.join(EQUITY_MODELS)}")
    if DISCOUNT_CURVE.name in shard.tables:
        reason = "needs a constant rate, which the input `discount_curve` is not; fit equity in a job with market.rate"
        yield Finding(on_equity, "quote_type", reason)
    if trade_date(shard.settings):
        reason = f"cannot be fitted under {SWITCH}; give the quotes to model 'cds', or choose another convention"
        yield Finding(quotes.objects("quote_type") == "cds_spread", "quote_type", reason)
    prepaying = keys_of(rows.take(np.flatnonzero(rows.filled("prepay_barrier"))), _IDS)
    refused = {*prepaying, *((None, name) for _, name in prepaying)}
    reason = "cannot be fitted for an obligor with a prepay_barrier; leave that empty"
    yield Finding(on_equity & np.array([key in refused for key in keys], dtype=np.bool_), "quote_type", reason)


def _fits(shard: Shard, book: QuoteBook, outcome: ShardResult) -> list[Fit]:
    calibration, names = shard.settings.calibration, join_loans(shard).rows
    model, lgd, fits = all_models()[str(calibration.model)], loss_given_default(names), []
    columns = model_parameters(model, names)
    read = [table.name for table in (*model.tables, DISCOUNT_CURVE)]
    context = Context(shard.settings, {name: shard.tables[name] for name in read if name in shard.tables})
    for row, cells in enumerate(names.table.to_pylist()):
        ids = {column.name: cells[column.name] for column in _IDS}
        if not len((quotes := book.of(*ids.values())).values):
            continue
        types, maturities = tuple(book.types[quotes.positions]), tuple(book.maturities[quotes.positions].tolist())
        fixed = {name: values[row : row + 1] for name, values in columns.items()}
        pricer = ObligorPricer(model.name, fixed, calibration.free, lgd[row], types, maturities, context)
        quoted = list(zip(types, maturities, quotes.values.tolist(), strict=True))
        second_starts = [] if model.selected_by else pricer.equity_starts(quotes.values)
        fits.append(Fit(ids, _parameters(calibration, cells, quoted), quotes, pricer, second_starts))
    return fits


def _tables(shard: Shard, solved: Solved) -> dict[str, pa.Table]:
    rows = shard.tables[_OBLIGORS.name]
    return {_FITTED.name: fitted_table(rows.take(row_order(rows).positions), _IDS, shard.settings.calibration, solved)}


TARGETS = (
    Target(
        name="obligors",
        table=_OBLIGORS,
        side_tables=BOOK_TABLES,
        models=_MODELS,
        ids=_IDS,
        member=Reference(QUOTES, "obligor_id"),
        terms=(MATURITY,),
        quote_types=OBLIGOR_QUOTE_TYPES,
        results=(_FITTED,),
        check=_check,
        fits=_fits,
        tables=_tables,
        restarts=4,
        seconds=0.02,
        fits_a_block=16,
    ),
)
