"""Models of contracts fitted to the quoted contracts of each underlying."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from riskbatch.calibration.quotes.contracts import CONTRACT_QUOTE_TYPES, ContractPricer, QuotedContracts, quote_types_of
from riskbatch.calibration.quotes.interface import QUOTES, QuoteBook
from riskbatch.calibration.schemas import numbers, status_of
from riskbatch.calibration.search.fit import Fit, Quotes, Solution
from riskbatch.calibration.search.least_squares import solve_least_squares
from riskbatch.calibration.target import Solved, Target
from riskbatch.calibration.targets.fitted_rows import FIT_STATUS, fitted_schema, keys_of, with_cells
from riskbatch.calibration.targets.hybrid_steps import SPREAD_COLUMNS, solve_in_steps
from riskbatch.calibration.targets.underlyings import BOOK, FREE_COLUMNS, KEYS, Underlyings
from riskbatch.contracts.catalogue import CONTRACT_ID, PAIRS, UNDERLYING_ID
from riskbatch.contracts.interface import select
from riskbatch.contracts.pricing import pair_parameters
from riskbatch.contracts.workload import check_contract_rows
from riskbatch.job.settings import Calibration
from riskbatch.job.workload import Reference, Shard, ShardResult
from riskbatch.models.market.discount import DISCOUNT_CURVE
from riskbatch.tables.rows import Finding, Rows
from riskbatch.tables.schema import Column, TableSchema

_FITTED = fitted_schema(BOOK)
_QUOTED_ID = replace(CONTRACT_ID, description="the contract that is quoted")
_CURVE_YEARS = np.arange(1.0, 11.0)
_CURVE = TableSchema(
    name="implied_cds",
    summary="The CDS curve that a fit of `hybrid` implies, from 1 to 10 years, with quarterly premiums.",
    columns=(
        UNDERLYING_ID,
        replace(CONTRACT_ID, description="the first bond or swap that has the curve's recovery and other columns"),
        Column("recovery", "the fitted or given recovery", "fraction"),
        Column("maturity", "the swap's maturity", "years"),
        Column("par_spread", "empty where the expansion gives no sound value", "per year"),
    ),
)


def _check(shard: Shard) -> ShardResult:
    book, quotes, calibration = Underlyings(shard), shard.tables[QUOTES], shard.settings.calibration
    rows = book.started()
    outcome = check_contract_rows(rows, shard)
    outcome.errors += rows.problems(_check_members(book, calibration)) + quotes.problems(_check_quotes(book, quotes))
    outcome.warnings += rows.problems(_warnings(book))
    return outcome


def _check_members(book: Underlyings, calibration: Calibration) -> Iterator[Finding]:
    rows, free = book.rows, set(calibration.free)
    other = f"has quotes, but calibration.model is {calibration.model!r}; change either, or leave the cell empty"
    yield Finding(book.is_quoted & ~book.is_eligible, "model", other)
    if any(name.startswith("regime_") for name in free):
        counts = np.array([np.size(start) for start in rows.objects("regime_start")])
        for members, columns, parameters in book.fitted.values():
            if not parameters:
                yield Finding(members[:1], "regime_start", "has one regime, so the generator has nothing to fit")
            reason = "has another number of regimes than the first quoted contract of its underlying; make them equal"
            yield Finding(members[counts[members] != columns.regimes], "regime_start", reason)
    for name in sorted(set(SPREAD_COLUMNS) - free) if {"hazard_rate", "recovery"} <= free else ():
        reason = "must be 0 or free while hazard_rate and recovery are free, since bonds see it only times their loss"
        yield Finding(book.is_quoted & (rows.numbers(name, 0.0) != 0), name, reason)


def _warnings(book: Underlyings) -> Iterator[Finding]:
    spots, unfitted = book.rows.numbers("spot"), book.is_eligible.copy()
    for members, _, _ in book.fitted.values():
        unfitted[members], stocks = False, members[~np.isnan(spots[members])]
        reason = "differs within its underlying, whose rows share one fit; give each stock its own underlying_id"
        yield Finding(stocks[spots[stocks] != spots[stocks[:1]]], "spot", reason)
    yield Finding(unfitted, None, "its underlying has no quotes, so it is not fitted and is passed on as it is")


def _check_quotes(book: Underlyings, quotes: Rows) -> Iterator[Finding]:
    contracts = dict(zip(keys_of(book.rows, KEYS), book.rows.objects("contract"), strict=True))
    contracts |= {(None, name): contract for (_, name), contract in contracts.items()}
    quoted, types = np.array([contracts.get(key) for key in keys_of(quotes, KEYS)]), quotes.objects("quote_type")
    for contract, kind in set(zip(quoted, types, strict=True)):
        if contract and kind in CONTRACT_QUOTE_TYPES and kind not in (known := quote_types_of(contract)):
            mend = f"use {' or '.join(known)}" if known else "remove the quote"
            reason = f"is no quote of a contract {contract!r}; {mend}"
            yield Finding((quoted == contract) & (types == kind), "quote_type", reason)
    worthless = (types == "price") & ~quotes.filled("error_unit")
    for side in ("value", "ask"):
        reason = "is 0, so errors cannot be a share of it; give error_unit, or remove the quote"
        yield Finding(worthless & (quotes.numbers(side) == 0), side, reason)


def _fits(shard: Shard, quote_book: QuoteBook, outcome: ShardResult) -> list[Fit]:
    book, fits = Underlyings(shard), []
    rows = book.started()
    ids = rows.objects(CONTRACT_ID.name)
    quoted_pairs = {book.pairs[row] for row in np.flatnonzero(book.is_quoted)}
    columns = {pair: pair_parameters(PAIRS[pair], rows, shard.settings.market.rate) for pair in quoted_pairs}
    for name, (members, free, parameters) in book.fitted.items():
        own = [quote_book.of(name, contract_id) for contract_id in ids[members]]
        quotes = Quotes(*map(np.concatenate, zip(*own, strict=True)))
        owners = members.repeat([len(found.values) for found in own])
        places: dict[tuple[str, str, str], list[int]] = {}
        for place, (row, kind) in enumerate(zip(owners, quote_book.types[quotes.positions], strict=True)):
            places.setdefault((*book.pairs[row], kind), []).append(place)
        parts = [
            QuotedContracts(*key, np.array(at), ids[owners[at]], select(columns[key[:2]], owners[at]))
            for key, at in places.items()
        ]
        fits.append(Fit({UNDERLYING_ID.name: name}, parameters, quotes, ContractPricer(free, parts)))
    return fits


def _solve(fit: Fit, calibration: Calibration) -> Solution:
    return (solve_in_steps if calibration.model == "hybrid" else solve_least_squares)(fit, calibration)


def _tables(shard: Shard, solved: Solved) -> dict[str, pa.Table]:
    book, solutions = Underlyings(shard), {fit.ids[UNDERLYING_ID.name]: solution for fit, solution in solved}
    rows = Rows(BOOK, book.with_values({name: found.values for name, found in solutions.items()}, replacing=True))
    statuses = {row: status_of(found) for name, found in solutions.items() for row in book.fitted[name].members}
    tables = {_FITTED.name: with_cells(rows.table.select(rows.names), FIT_STATUS.name, statuses, pa.string())}
    if shard.settings.calibration.model == "hybrid":
        debts = [row for row in sorted(statuses) if book.pairs[row] in (("zero_bond", "hybrid"), ("cds", "hybrid"))]
        tables[_CURVE.name] = _cds_curves(rows.take(np.array(debts, np.int64)), shard.settings.market.rate)
    return tables


def _cds_curves(debts: Rows, market_rate: float) -> pa.Table:
    """One for each underlying, or several if its bonds and swaps differ in more than their maturity."""
    columns = dict(pair_parameters(PAIRS["zero_bond", "hybrid"], debts, market_rate))
    del columns["maturity"]
    terms = np.column_stack([debts.codes(UNDERLYING_ID.name)[0], *columns.values()])
    chosen = np.sort(np.unique(terms, axis=0, return_index=True)[1]).repeat(len(_CURVE_YEARS))
    maturities, spreads = np.resize(_CURVE_YEARS, len(chosen)), np.empty(0)
    if len(chosen):
        schedule = {"maturity": maturities, "payments_per_year": np.full(len(chosen), 4.0)}
        with np.errstate(all="ignore"):
            prices = PAIRS["cds", "hybrid"].method.price({**select(columns, chosen), **schedule})
        spreads = prices.columns["par_spread"]
        for finding in prices.errors + prices.warnings:
            spreads[finding.rows] = np.nan
    ids = {column.name: debts.table[column.name].take(chosen) for column in KEYS}
    return pa.table(
        ids | {"recovery": columns["recovery"][chosen], "maturity": maturities, "par_spread": numbers([spreads])}
    )


TARGETS = (
    Target(
        name="contracts",
        table=BOOK,
        side_tables=(DISCOUNT_CURVE,),
        models=FREE_COLUMNS,
        ids=(UNDERLYING_ID,),
        member=Reference(QUOTES, CONTRACT_ID.name, is_unique=True),
        terms=(_QUOTED_ID,),
        quote_types=CONTRACT_QUOTE_TYPES,
        results=(_FITTED, _CURVE),
        check=_check,
        fits=_fits,
        solve=_solve,
        tables=_tables,
        restarts=4,
        seconds=0.01,
    ),
)
