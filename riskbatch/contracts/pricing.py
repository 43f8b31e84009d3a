"""Checks and prices of a table whose rows mix contracts and models."""

from collections.abc import Iterator

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.contracts.catalogue import CONTRACTS_TABLE, PAIRS, Pair, models_of
from riskbatch.contracts.interface import Prices, select
from riskbatch.job.workload import BlockMap
from riskbatch.tables.checks import check_columns, sound_rows
from riskbatch.tables.rows import Finding, Parameters, Rows

_BLOCK_SECONDS = 0.5


def _named_pairs(rows: Rows) -> Iterator[tuple[tuple[str, str], Integers]]:
    """Each contract and model that rows name together, with the positions of those rows."""
    (contracts, contract_names), (models, model_names) = rows.codes("contract"), rows.codes("model")
    codes = np.where((contracts < 0) | (models < 0), -1, contracts * len(model_names) + models)
    for code in np.unique(codes[codes >= 0]):
        contract, model = divmod(code, len(model_names))
        yield (contract_names[contract], model_names[model]), np.flatnonzero(codes == code)


def pair_parameters(pair: Pair, rows: Rows, market_rate: float) -> Parameters:
    """The pair's columns by name, with a value for each row. An empty `rate` is `market_rate`."""
    return rows.parameters(pair.columns) | {"rate": rows.numbers("rate", market_rate)}


def _check_pair(pair: Pair, rows: Rows, market_rate: float) -> tuple[list[Finding], list[Finding]]:
    errors, warnings = check_columns(rows, pair.columns), []
    sound = np.flatnonzero(sound_rows(len(rows), errors))
    if len(sound):
        parameters = pair_parameters(pair, rows.take(sound), market_rate)
        for check in (pair.contract.check, pair.model.check, pair.method.check):
            errors += [finding.within(sound) for finding in check(parameters)]
    used = {column.name for column in (*CONTRACTS_TABLE.columns, *pair.columns)}
    named = f"contract {pair.contract.name!r} under model {pair.model.name!r}"
    for name in filter(rows.has, rows.names):
        if name in pair.method.refused:
            errors.append(Finding(rows.numbers(name, 0.0) != 0, name, f"cannot be priced in {named}; leave it empty"))
        elif name not in used:
            warnings.append(Finding(_is_set(rows, name), name, f"is not used by {named}"))
    return errors, warnings


def _is_set(rows: Rows, name: str) -> Integers:
    """Filled with something other than the default."""
    column = CONTRACTS_TABLE.column(name)
    if column is None or not isinstance(column.default, float):
        return np.flatnonzero(rows.filled(name))
    return np.flatnonzero(rows.numbers(name, column.default) != column.default)


def check_contracts(rows: Rows, market_rate: float = 0.0) -> tuple[list[Finding], list[Finding]]:
    """Errors and warnings about everything in the rows but their ids."""
    errors = check_columns(rows, [column for column in CONTRACTS_TABLE.columns if column.choices])
    known, warnings = sound_rows(len(rows), errors), []
    for (contract, model), positions in _named_pairs(rows):
        if pair := PAIRS.get((contract, model)):
            own_errors, own_warnings = _check_pair(pair, rows.take(positions), market_rate)
            errors += [finding.within(positions) for finding in own_errors]
            warnings += [finding.within(positions) for finding in own_warnings]
        elif known[positions[0]]:
            others = ", ".join(name for name, own in PAIRS if own == model)
            reason = (
                f"has no method for contract {contract!r}; for that use one of: {', '.join(models_of(contract))}."
                f" Model {model!r} prices: {others}"
            )
            errors.append(Finding(positions, "model", reason))
    return errors, warnings


def pricing_seconds(rows: Rows) -> Floats:
    """A rough computing time for each row, in their order; 0 for one without a method."""
    seconds = np.zeros(len(rows))
    for names, positions in _named_pairs(rows):
        seconds[positions] = PAIRS[names].method.seconds if names in PAIRS else 0.0
    return seconds


def _price_block(block: tuple[tuple[str, str], Parameters]) -> Prices:
    names, parameters = block
    with np.errstate(all="ignore"):  # whatever is not finite in the end becomes an error of its row
        return PAIRS[names].method.price(parameters)


def price_contracts(rows: Rows, market_rate: float = 0.0, map_blocks: BlockMap = map) -> Prices:
    """The figures of rows that passed `check_contracts`, in their order. A row with an error has only NaN."""
    blocks, places = [], []
    for names, positions in _named_pairs(rows):
        parameters = pair_parameters(PAIRS[names], rows.take(positions), market_rate)
        size = max(1, round(_BLOCK_SECONDS / PAIRS[names].method.seconds))
        for start in range(0, len(positions), size):
            blocks.append((names, select(parameters, slice(start, start + size))))
            places.append(positions[start : start + size])
    seconds = sum(PAIRS[names].method.seconds * len(own) for (names, _), own in zip(blocks, places, strict=True))
    prices, run = Prices(), map_blocks if seconds > 2 * _BLOCK_SECONDS else map
    for part, positions in zip(run(_price_block, blocks), places, strict=True):
        prices.place(part, positions, len(rows))
    failed = ~sound_rows(len(rows), prices.errors)
    for values in prices.columns.values():
        values[failed] = np.nan
    prices.errors = [finding for finding in prices.errors if len(finding.rows)]
    prices.warnings = [finding for finding in prices.warnings if len(finding.rows)]
    return prices
