"""A calibration: how the fits ended, and the quotes against the fit."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow.compute as pc

from riskbatch.report.blocks import Alert, Block, Chart, Note, PageSection, Tile, Tiles
from riskbatch.report.canvas import NAVY, ORANGE, AxisUnit, add_legend, as_chart, label_axis, new_axes
from riskbatch.report.charts import ChartAxis, Series, bars, lines, plotted_values
from riskbatch.report.formatting import excerpt, given, number
from riskbatch.report.page_tables import PageColumn, page_table
from riskbatch.report.sections.tranches import layer
from riskbatch.storage.stored_run import Row, StoredRun, grouped, in_base
from riskbatch.text import printable

_LISTED, _DETAILED, _QUOTES, _CHARTED = 20, 3, 60, 24
_IDS = ("portfolio_id", "obligor_id", "underlying_id")
_WORST = [("rmse", "descending")]
_CONVERGED = pc.field("status") == "converged"
_STATUS = PageColumn("status", "Status", "status")
_FITS = (
    PageColumn("name", "Fit", "text"),
    PageColumn("model", "Model", "text"),
    _STATUS,
    PageColumn("rmse", "RMSE", "loose"),
    PageColumn("quotes", "Quotes", "count"),
    PageColumn("detail", "Remarks", "text"),
)
_PARAMETERS = (
    PageColumn("parameter", "Parameter", "text"),
    PageColumn("value", "Fitted value", "loose"),
    PageColumn("start", "Start", "loose"),
    PageColumn("lower_bound", "Lower bound", "loose"),
    PageColumn("upper_bound", "Upper bound", "loose"),
    _STATUS,
)


def fit_alerts(run: StoredRun) -> Iterator[Alert]:
    """An alert that counts the fits which did not simply converge, if there are any."""
    if doubtful := run.sums("fits", in_base() & ~_CONVERGED, "status"):
        counts = ", ".join(f"{row['rows']:,} {row['status'].replace('_', ' ')}" for row in doubtful)
        is_grave = any(row["status"] in ("not_converged", "no_solution") for row in doubtful)
        yield Alert(f"Fits that need a look: {counts}.", "calibration", is_grave)


def fit_sections(run: StoredRun, asked: Sequence[str]) -> Iterator[PageSection]:
    """The summary of a calibration, then a section for each fit `asked` for and for the worst few."""
    doubtful, failures = run.first("fits", in_base() & ~_CONVERGED, _LISTED, _WORST)
    sound, successes = run.first("fits", in_base() & _CONVERGED, _LISTED, _WORST)
    if not (total := failures + successes):
        return
    rows = (doubtful + sound)[:_LISTED]
    named = [row for key in _IDS for row in run.first("fits", in_base(**{key: list(asked)}), _LISTED, _WORST)[0]]
    detailed = named + [row for row in rows[:_DETAILED] if row not in named]
    anchors = {_name(row): f"fit-{place}" for place, row in enumerate(detailed, 1)}
    tiles = [Tile("Fits", f"{total:,}"), Tile("Converged", f"{successes:,}"), _quotes_met(run)]
    worst = max((row["rmse"] for row in doubtful + sound if row["rmse"] is not None), default=None)
    tiles.append(Tile("Highest RMSE" if total > 1 else "RMSE", number(worst), ["in error units, such as ask less bid"]))
    listed = [row | {"name": _name(row), "anchor": anchors.get(_name(row), "")} for row in rows]
    note = excerpt(len(rows), total, "worst", "fits") + "A converged search can still miss its quotes: see the RMSE."
    blocks: list[Block] = [Tiles(tiles), page_table("", _FITS, listed, note)]
    if len(detailed) < total:
        blocks.append(
            Note(f"{len(detailed)} fits follow in detail. To add one, run: riskbatch report DIR --portfolio ID")
        )
    yield PageSection("calibration", "Calibration", blocks)
    for row in detailed:
        yield PageSection(anchors[_name(row)], f"Fit of {printable(_name(row), 80)}", list(_detail(run, row)))


def _quotes_met(run: StoredRun) -> Tile:
    def count(condition: pc.Expression) -> int:
        return run.first("quote_fits", in_base() & condition, 0)[1]

    model, total = pc.field("model_value"), count(pc.scalar(True))
    if count(pc.field("ask") > pc.field("bid")) == total:
        met, within = count((model >= pc.field("bid")) & (model <= pc.field("ask"))), "bid and ask"
    else:
        met, within = count(pc.abs(pc.field("error_in_units")) <= 1), "one error unit"
    return Tile(f"Quotes met within {within}", f"{met:,} of {total:,}")


def _name(fit: Row) -> str:
    return " / ".join(fit[key] for key in _IDS if fit[key] not in (None, "all")) or "the portfolio"


def _detail(run: StoredRun, fit: Row) -> Iterator[Block]:
    own = in_base(**{key: fit[key] for key in _IDS})
    order = [(name, "ascending") for name in ("quote_type", "maturity", "attachment", "detachment", "contract_id")]
    quotes, total = run.first("quote_fits", own, _QUOTES, order)
    is_mixed = len({row["quote_type"] for row in quotes}) > 1
    quotes = [_without_rounding(row) | {"layer": _label(row), "term": _term(row, is_mixed)} for row in quotes]
    by_type = grouped(quotes, "quote_type")
    for kind, rows in by_type.items():
        if len(rows) > 1 and (len(rows) <= _CHARTED or rows[0]["layer"] is None):
            yield _quote_chart(kind, rows)
    if len(quotes) <= _CHARTED and (np.abs(plotted_values(quotes, "error_in_units")) >= 0.01).any():
        axes = bars(quotes, "term", {"error_in_units": ("", NAVY)}, ChartAxis("Model less quote, in error units"))
        yield as_chart(axes, "Error of each quote", "The tables give each error unit: by default, ask less bid.")
    if fit["obligor_id"] is None:
        yield from _correlations(run, fit["portfolio_id"])
    for kind, rows in by_type.items():
        yield _quote_table(kind, rows)
    if len(quotes) < total:
        yield Note(excerpt(len(quotes), total, "first quotes", "quote_fits"))
    if parameters := run.first("fit_parameters", own, _QUOTES)[0]:
        yield page_table("Parameters", _PARAMETERS, parameters)


def _without_rounding(quote: Row) -> Row:
    """An error of 1e-13 is an exact fit, and should look like one."""
    is_met = quote["error_in_units"] is not None and abs(quote["error_in_units"]) < 1e-6
    return quote | {"error": 0.0, "error_in_units": 0.0} if is_met else quote


def _label(quote: Row) -> str | None:
    return printable(quote["contract_id"], 40) if quote["contract_id"] else layer(quote)


def _term(quote: Row, is_mixed: bool) -> str:
    years = quote["maturity"] and f"{quote['maturity']:.3g}y"
    kind = _kind_name(quote["quote_type"]) if is_mixed or not years else None
    return " ".join(filter(None, [years, _label(quote) or kind]))


def _kind_name(kind: str) -> str:
    return kind.replace("_", " ").capitalize().replace("Cds", "CDS")


def _unit(kind: str) -> AxisUnit:
    if kind.endswith("spread"):
        return "bp"
    return "money" if kind.endswith(("value", "price")) else "percent"


def _quote_table(kind: str, rows: Sequence[Row]) -> Block:
    unit = _unit(kind)
    assert unit != "plain"
    headers = {"bid": "Bid", "ask": "Ask", "value": "Quote", "model_value": "Model", "error": "Difference"}
    fields = [
        PageColumn("layer", "Contract" if rows[0]["contract_id"] else "Tranche", "text"),
        PageColumn("maturity", "Years", "term"),
        *(PageColumn(name, header, unit) for name, header in (headers | {"error_unit": "Error unit"}).items()),
        PageColumn("error_in_units", "Error in units", "number"),
    ]
    return page_table(_kind_name(kind) + " (bp)" * (unit == "bp"), fields, rows)


def _quote_chart(kind: str, rows: Sequence[Row]) -> Chart:
    is_curve = rows[0]["layer"] is None and all(row["maturity"] for row in rows)
    places = plotted_values(rows, "maturity") if is_curve else np.arange(len(rows))
    quoted, fitted = plotted_values(rows, "value"), plotted_values(rows, "model_value")
    axes = new_axes()
    axes.vlines(places, plotted_values(rows, "bid"), plotted_values(rows, "ask"), color=NAVY, linewidth=1.2)
    [quotes] = axes.plot(places, quoted, "o", color=NAVY, ms=8, markerfacecolor="none")
    [model] = axes.plot(places, fitted, "D-" if is_curve else "D", color=ORANGE, ms=4, linewidth=1)
    if is_log := not is_curve and bool(np.fmin(quoted, fitted).min() > 0 and quoted.max() > 30 * quoted.min()):
        axes.set_yscale("log")
    if is_curve:
        label_axis(axes.xaxis, "Years")
    else:
        is_tight = len(rows) > 7
        labels = [row["term"] if is_tight else row["term"].replace(" ", "\n") for row in rows]
        axes.set_xticks(places, labels, rotation=45 * is_tight, ha="right" if is_tight else "center")
        axes.set_xlim(-0.5, len(rows) - 0.5)
    label_axis(axes.yaxis, _kind_name(kind) + ", log scale" * is_log, _unit(kind))
    has_sides = any(row["bid"] is not None for row in rows)
    add_legend(axes, [(quotes, "Quote, with bid to ask" if has_sides else "Quote"), (model, "Model")])
    return as_chart(axes, f"{_kind_name(kind)}: quotes against the fit")


def _correlations(run: StoredRun, portfolio: str) -> Iterator[Block]:
    order = [("maturity", "ascending"), ("detachment", "ascending")]
    rows, _ = run.first("implied_correlations", in_base(portfolio_id=portfolio), _QUOTES, order)
    if not rows:
        return
    series = [Series(f"{given(years)}y", part, "correlation") for years, part in grouped(rows, "maturity").items()]
    axes = lines(series, ChartAxis("Correlation", "percent"), "detachment", ChartAxis("Detachment", "percent"))
    yield as_chart(axes, "Implied correlation")
    fields = [
        PageColumn("layer", "Tranche", "text"),
        PageColumn("maturity", "Years", "term"),
        PageColumn("correlation", "Correlation", "percent"),
        PageColumn("second_correlation", "Second solution", "percent"),
        _STATUS,
    ]
    yield page_table("Implied correlations", fields, [row | {"layer": layer(row)} for row in rows])
