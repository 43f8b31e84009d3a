"""Result tables from the figures of many portfolios."""

from collections import defaultdict
from collections.abc import Mapping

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


class Tabulation:
    """Collects plain arrays and builds each Arrow table once, as Arrow calls cost too much for each portfolio."""

    def __init__(self) -> None:
        self._parts: dict[str, list[tuple[str, Mapping[str, Values]]]] = defaultdict(list)
        self._rows = 0

    def add(self, table: str, portfolio_id: str, columns: Mapping[str, Values]) -> None:
        """Adds rows to a table. The columns have equal sizes and are flattened; NaN is written as an empty cell."""
        self._parts[table].append((portfolio_id, columns))
        self._rows += next(iter(columns.values())).size

    def add_figures(self, portfolio_id: str, figures: Figures, deal: Deal) -> None:
        """Adds one portfolio's rows of `summary`, `risk`, both distributions and `tranche_prices`."""
        request = deal.request
        times, levels = request.dates[request.reported], request.levels
        dates = slice(None) if len(times) == len(request.dates) else request.reported
        moments = {name: getattr(figures, name) for name in ("expected_loss", "loss_std", "expected_notional")}
        summary = _with_errors(moments, dates)
        labels = {
            "exposure": np.full(len(times), figures.exposure),
            "method": np.full(len(times), figures.method, object),
        }
        if figures.reference_value is not None:
            summary["reference_value"] = np.full(len(times), figures.reference_value)
        self.add("summary", portfolio_id, {"time": times, **summary, **labels})

        tails = {"value_at_risk": figures.value_at_risk, "expected_shortfall": figures.expected_shortfall}
        risk = _with_errors(tails, dates)
        risk["economic_capital"] = risk["value_at_risk"] - summary["expected_loss"][:, None]
        risk["economic_capital_error"] = risk["value_at_risk_error"] + summary["expected_loss_error"][:, None]
        grid = {"time": times.repeat(len(levels)), "level": levels[None].repeat(len(times), axis=0)}
        self.add("risk", portfolio_id, grid | risk)

        for amount, laws in (("loss", figures.loss), ("notional", figures.notional)):
            for time, law in zip(request.dates[request.with_distribution], laws, strict=bool(laws)):
                self.add(f"{amount}_distribution", portfolio_id, _law_columns(amount, time, law))

        if len(deal.tranche_ids):
            prices = _with_errors(deal.prices(figures.lost, figures.left), slice(None))
            if figures.option_price is not None:
                prices |= _with_errors({"option_price": figures.option_price}, slice(None))
            self.add("tranche_prices", portfolio_id, deal.columns | prices)

    def add_contributions(self, book: Book, shares: Contributions, levels: Floats) -> None:
        """Adds one portfolio's rows of `contributions`, by level and name."""
        by_name = {
            "obligor_id": book.rows.objects("obligor_id"),
            "sector": book.rows.objects("sector"),
            "exposure": book.exposure * book.count,
        }
        shares = shares._replace(expected_loss=shares.expected_loss or exact(book.expected_loss_by_name))
        columns = {"level": levels[:, None], **by_name, **_with_errors(shares._asdict(), slice(None))}
        shape = (len(levels), len(book.count))
        self.add("contributions", book.portfolio_id, {n: np.broadcast_to(c, shape) for n, c in columns.items()})

    def hand_over_if_large(self, shard: Shard) -> None:
        """Hands over what has been collected, if it is much. Called between portfolios that come in sorted order."""
        if shard.hand_over and self._rows >= HELD_ROWS:
            tables, self._parts, self._rows = self.tables(), defaultdict(list), 0
            shard.hand_over(tables)

    def tables(self) -> dict[str, pa.Table]:
        """The rows collected and not handed over, by table name, in order of portfolio id."""
        return {name: _table(sorted(parts, key=lambda part: part[0])) for name, parts in self._parts.items()}


def _with_errors(estimates: Mapping[str, Estimate], rows: slice | Values) -> dict[str, Floats]:
    columns = {}
    for name, estimate in estimates.items():
        columns[name], columns[f"{name}_error"] = estimate.value[rows], estimate.error[rows]
    return columns


def _law_columns(amount: str, time: float, law: Distribution) -> dict[str, Floats]:
    errors = np.full(len(law.values), np.nan) if law.errors is None else law.errors
    times = np.full(len(law.values), time)
    return {"time": times, amount: law.values, "probability": law.probabilities, "probability_error": errors}


def _table(parts: list[tuple[str, Mapping[str, Values]]]) -> pa.Table:
    sizes = [next(iter(columns.values())).size for _, columns in parts]
    owners = np.array([owner for owner, _ in parts], dtype=object)
    table = {"portfolio_id": coded_text(owners, np.arange(len(parts), dtype=np.int32).repeat(sizes))}
    for name, first in parts[0][1].items():
        cells = [columns[name] for _, columns in parts]
        table[name] = _text(cells) if first.dtype == object else _numbers(cells)
    return pa.table(table)


def _numbers(parts: list[Floats]) -> pa.Array:
    cells = parts[0].ravel() if len(parts) == 1 else np.concatenate(parts, axis=None)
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
