"""The page of a stored comparison."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.job.problems import warning_text
from riskbatch.report.blocks import Alert, Block, Heading, Note, PageSection, Tile, Tiles
from riskbatch.report.canvas import page_style
from riskbatch.report.comparison.causes import bridge_table, most_moved, total_bridge
from riskbatch.report.comparison.moves import (
    ERROR_NOTE,
    count_of_moves,
    difference_tables,
    figure_title,
    in_one_run,
    largest_moves,
    obligor_moves,
)
from riskbatch.report.comparison.waterfall import waterfall
from riskbatch.report.formatting import amount, change, counted, percent
from riskbatch.report.page import as_html
from riskbatch.report.page_tables import PageColumn, page_table
from riskbatch.storage.load import COMPARISON
from riskbatch.storage.stored_run import Row, StoredRun, in_base
from riskbatch.text import printable

_LISTED, _EXPLAINED, _DIFFERENCES = 10, 5, 60
_RUN_HEADERS = {"side": "Run", "folder": "Folder", "as_of": "As of", "started": "Started", "run_id": "Id"}


def render_comparison(run: StoredRun, asked: Sequence[str]) -> str:
    """The HTML of the whole page. Raises `InputError` if a portfolio `asked` for in detail has no causes."""
    tables = {name: run.table(name, pc.scalar(True), run.schema(name).names) for name in run.manifest["tables"]}
    changes, sides = tables["changes"], run.manifest[COMPARISON]
    explained = pc.unique(tables["causes"]["portfolio_id"]).to_pylist() if "causes" in tables else []
    if unknown := [name for name in asked if name not in explained]:
        raise run.refusal(f"this comparison has no causes for the portfolio {unknown[0]!r}")
    moves: list[Block] = [*_tiles(changes), *largest_moves(changes, _LISTED), *in_one_run(changes, _LISTED)]
    moves.append(Note(ERROR_NOTE))
    sections = [PageSection("moves", "Largest moves", moves, f"At the horizon. {count_of_moves(changes)}")]
    with page_style():
        if explained and (blocks := list(_cause_blocks(changes, tables["causes"], asked))):
            lead = "Each step is computed on the book that the steps above it leave. Another order gives other sizes."
            sections.append(PageSection("causes", "Causes", blocks, lead))
    if "obligor_changes" in tables and (listed := list(obligor_moves(tables["obligor_changes"], 2 * _LISTED))):
        lead = "An obligor's share also moves when others change."
        sections.append(PageSection("obligors", "Obligors", listed, lead))
    fields = [PageColumn(name, header, "text") for name, header in _RUN_HEADERS.items()]
    runs = page_table("", fields, [record | {"side": side} for side, record in sides.items()])
    differences = list(difference_tables(tables["differences"], _DIFFERENCES))
    lead = "" if differences else "They have the same settings, inputs and versions."
    sections.append(PageSection("runs", "The two runs", [runs, *differences], lead))
    alerts = [Alert(f"Warning: {printable(warning_text(entry))}.", "runs") for entry in run.manifest["warnings"]]
    names = map(_run_name, sides.values())
    return as_html(run, "Comparison", [" \N{RIGHTWARDS ARROW} ".join(names)], alerts, sections)


def _run_name(record: Row) -> str:
    name = printable(record["folder"].rstrip("/").rpartition("/")[2], 40)
    return name if record["as_of"] in name else f"{name} (as of {record['as_of']})"


def _tiles(changes: pa.Table) -> Iterator[Tiles]:
    """Exposures and expected losses add up over portfolios, and the tail measures are shown for a lone one."""
    moments = changes.filter(in_base(table="summary"))
    figures = [(name, None, moments.filter(pc.field("figure") == name)) for name in ("exposure", "expected_loss")]
    if not (portfolios := len(figures[0][2])):
        return
    risks = changes.filter(in_base(table="risk") & pc.field("change").is_valid())
    if portfolios == 1 and (level := pc.max(risks["level"]).as_py()):
        figures += [
            (n, level, risks.filter(in_base(figure=n, level=level))) for n in ("value_at_risk", "expected_shortfall")
        ]
    tiles = []
    for name, own_level, rows in figures:
        old, new = (pc.sum(rows[side], min_count=0).as_py() for side in ("old", "new"))
        sign = "+" * (new > old)
        remarks = [
            f"{sign}{amount(new - old, 3)} ({sign * bool(old)}{percent(change(new, old))})",
            f"from {amount(old)}",
        ]
        title = figure_title(name, own_level) + " of all portfolios" * (portfolios > 1)
        tiles.append(Tile(title, amount(new), ["unchanged"] if new == old else remarks))
    yield Tiles(tiles)


def _cause_blocks(changes: pa.Table, causes: pa.Table, asked: Sequence[str]) -> Iterator[Block]:
    if total := total_bridge(changes, causes):
        yield Heading(f"The {counted(pc.count_distinct(causes['portfolio_id']).as_py(), 'portfolio')} of both runs")
        yield replace(bridge_table("By cause", [total]), is_half=True)
        yield waterfall(total)
    for portfolio, bridges in most_moved(changes, causes, _EXPLAINED, asked):
        yield Heading(f"Portfolio {printable(portfolio, 60)}")
        yield replace(bridge_table("By cause", bridges), is_half=True)
        yield from (waterfall(bridge) for bridge in bridges if any(step.change for step in bridge.steps))
