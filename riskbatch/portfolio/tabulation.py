"""Result tables from the figures of many portfolios."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import numpy as np
import pyarrow as pa

from riskbatch.arrays import Floats, Values
from riskbatch.job.workload import Shard
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.distributions import Distribution
from riskbatch.portfolio.estimates import Contributions, Estimate, Figures, exact
from riskbatch.portfolio.tranches.pricing import Deal
from riskbatch.storage.write import coded_text

HELD_ROWS = 2_000_000


class _Labels(NamedTuple):
    """An input's text column, given whole so many times over. It stays in Arrow, as a large book has many ids."""

    cells: pa.Array
    times: int


Columns = Mapping[str, Values | _Labels | float | str]


class _Part(NamedTuple):
    """One portfolio's rows of a table."""

    portfolio_id: str
    rows: int
    columns: Columns


class Tabulation:
    """Collects plain arrays and builds each Arrow table once, as Arrow calls cost too much for each portfolio."""

    def __init__(self) -> None:
        self._parts: dict[str, list[_Part]] = defaultdict(list)
        self._rows = 0

    def add(self, table: str, portfolio_id: str, columns: Columns) -> None:
        """Adds rows to a table. Arrays have equal sizes and are flattened; NaN is written as an empty cell.

        A column other than the first may be one value for all these rows, if it is so for every portfolio.
        """
        rows = cast(Values, next(iter(columns.values()))).size
        self._parts[table].append(_Part(portfolio_id, rows, columns))
        self._rows += rows

    def add_figures(self, portfolio_id: str, figures: Figures, deal: Deal) -> None:
        """Adds one portfolio's rows of `summary`, `risk`, both distributions and `tranche_prices`."""
        request = deal.request
        dates = None if len(request.reported) == len(request.dates) else request.reported
        moments = {name: getattr(figures, name) for name in ("expected_loss", "loss_std", "expected_notional")}
        summary = _with_errors(moments, dates)
        labels: dict[str, float | str] = {"exposure": figures.exposure, "method": figures.method}
        if figures.reference_value is not None:
            labels["reference_value"] = figures.reference_value
        self.add("summary", portfolio_id, {"time": request.dates[request.reported], **summary, **labels})

        tails = {"value_at_risk": figures.value_at_risk, "expected_shortfall": figures.expected_shortfall}
        risk = _with_errors(tails, dates)
        risk["economic_capital"] = risk["value_at_risk"] - summary["expected_loss"][:, None]
        risk["economic_capital_error"] = risk["value_at_risk_error"] + summary["expected_loss_error"][:, None]
        self.add("risk", portfolio_id, deal.risk_columns | risk)

        for amount, laws in (("loss", figures.loss), ("notional", figures.notional)):
            for time, law in zip(request.dates[request.with_distribution], laws, strict=bool(laws)):
                self.add(f"{amount}_distribution", portfolio_id, _law_columns(amount, time, law))

        if len(deal.tranche_ids):
            prices = _with_errors(deal.prices(figures.lost, figures.left))
            if figures.option_price is not None:
                prices |= _with_errors({"option_price": figures.option_price})
            self.add("tranche_prices", portfolio_id, deal.columns | prices)

    def add_contributions(self, book: Book, shares: Contributions, levels: Floats) -> None:
        """Adds one portfolio's rows of `contributions`, by level and name."""
        shares = shares._replace(expected_loss=shares.expected_loss or exact(book.expected_loss_by_name))
        numbers = {"level": levels[:, None], "exposure": book.exposure * book.count, **_with_errors(shares._asdict())}
        rows, shape = book.rows, (len(levels), len(book.count))
        columns: dict[str, Values | _Labels] = {name: np.broadcast_to(cells, shape) for name, cells in numbers.items()}
        for name in ("obligor_id", "sector"):
            columns[name] = _Labels(rows.cells(name) if rows.has(name) else pa.nulls(len(rows), pa.string()), shape[0])
        self.add("contributions", book.portfolio_id, columns)

    def hand_over_if_large(self, shard: Shard) -> None:
        """Hands over what has been collected, if it is much. Called between portfolios that come in sorted order."""
        if shard.hand_over and self._rows >= HELD_ROWS:
            tables, self._parts, self._rows = self.tables(), defaultdict(list), 0
            shard.hand_over(tables)

    def tables(self) -> dict[str, pa.Table]:
        """The rows collected and not handed over, by table name, in order of portfolio id."""
        return {name: _table(parts) for name, parts in self._parts.items()}


def _with_errors(estimates: Mapping[str, Estimate], rows: Values | None = None) -> dict[str, Floats]:
    columns = {}
    for name, estimate in estimates.items():
        columns[name], columns[f"{name}_error"] = estimate.value, estimate.error
    return columns if rows is None else {name: cells[rows] for name, cells in columns.items()}


def _law_columns(amount: str, time: float, law: Distribution) -> Columns:
    errors = np.full(len(law.values), np.nan) if law.errors is None else law.errors
    return {amount: law.values, "time": time, "probability": law.probabilities, "probability_error": errors}


def _table(parts: list[_Part]) -> pa.Table:
    parts = sorted(parts, key=lambda part: part.portfolio_id)
    sizes = np.array([part.rows for part in parts])
    part_of_row = np.arange(len(parts), dtype=np.int32).repeat(sizes)
    table = {"portfolio_id": coded_text(np.array([part.portfolio_id for part in parts], object), part_of_row)}
    for name, first in parts[0].columns.items():
        cells: list[Any] = [part.columns[name] for part in parts]
        if isinstance(first, np.ndarray):
            table[name] = _text(cells) if first.dtype == object else _numbers(cells)
        elif isinstance(first, _Labels):
            table[name] = pa.chunked_array([part.cells for part in cells for _ in range(part.times)])
        elif isinstance(first, str):
            table[name] = coded_text(np.array(cells, object), part_of_row)
        else:
            table[name] = _numbers([np.repeat(cells, sizes)])
    return pa.table(table)


def _numbers(parts: list[Floats]) -> pa.Array | pa.ChunkedArray:
    first = parts[0]
    if len(parts) == 1 and first.ndim == 2 and first.size and not first.strides[0]:  # one row, broadcast
        return pa.chunked_array([_numbers([first[0]])] * len(first))
    cells = first.ravel() if len(parts) == 1 else np.concatenate(parts, axis=None)
    return pa.array(cells, mask=np.isnan(cells) if np.isnan(cells.min(initial=0)) else None)


def _text(parts: list[Values]) -> pa.ChunkedArray:
    """Text that is only broadcast along an axis is converted once, not for each of its copies."""
    if parts[0].ndim == 1:
        labels = np.concatenate(parts)
        return coded_text(labels, np.arange(len(labels), dtype=np.int32))
    distinct, codes, start = [], [], 0
    for part in parts:
        own = _before_broadcasting(part)
        places = np.arange(start, start + own.size, dtype=np.int32)
        start += own.size
        distinct.append(own)
        codes.append(np.broadcast_to(places.reshape(own.shape), part.shape))
    return coded_text(np.concatenate(distinct, axis=None), np.concatenate(codes, axis=None))


def _before_broadcasting(values: Values) -> Values:
    """An axis with a stride of 0 only repeats its first entry, so it is cut to that."""
    return values[tuple(slice(None) if stride else slice(1) for stride in values.strides)]
