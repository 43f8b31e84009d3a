"""What `compare` prints. It stays a screen or two however large the runs."""

from riskbatch.cli.report import say_written
from riskbatch.cli.terminal import note, say, show_grid
from riskbatch.job.problems import warning_text
from riskbatch.report.blocks import Cell, PageTable
from riskbatch.report.comparison.causes import bridge_table, most_moved, total_bridge
from riskbatch.report.comparison.moves import (
    ERROR_NOTE,
    count_of_moves,
    difference_tables,
    in_one_run,
    largest_moves,
    obligor_moves,
)
from riskbatch.report.document import REPORT
from riskbatch.report.formatting import EMPTY, MINUS
from riskbatch.storage.load import Results
from riskbatch.text import printable

_ROWS_SHOWN, _EXPLAINED, _DIFFERENCES_SHOWN = 5, 3, 15
_LONGEST_CELL = 60
_PLAIN = str.maketrans({MINUS: "-", EMPTY: "", "±": "+-", "∞": "inf"})


def show_comparison(comparison: Results, url: str | None) -> None:
    """Prints what differs, the largest moves and their causes, the warnings, and the report in the folder `url`."""
    changes = comparison["changes"]
    tables = [
        *difference_tables(comparison["differences"], _DIFFERENCES_SHOWN),
        *largest_moves(changes, _ROWS_SHOWN),
        *in_one_run(changes, _ROWS_SHOWN),
    ]
    if "obligor_changes" in comparison:
        tables += obligor_moves(comparison["obligor_changes"], _ROWS_SHOWN)
    if "causes" in comparison:
        if total := total_bridge(changes, comparison["causes"]):
            tables.append(bridge_table("Causes, in all portfolios of both runs", [total]))
        for portfolio, bridges in most_moved(changes, comparison["causes"], _EXPLAINED):
            tables.append(bridge_table(f"Causes in {printable(portfolio, _LONGEST_CELL)}", bridges))
    for table in tables:
        _show(table)
    for entry in comparison.manifest["warnings"]:
        note(f"warning: {warning_text(entry)}")
    if any(cell.error for table in tables for row in table.rows for cell in row):
        say(ERROR_NOTE)
    say(count_of_moves(changes))
    if url:
        say_written(f"{url.rstrip('/')}/{REPORT}")


def _show(table: PageTable) -> None:
    def text(cell: Cell, is_figure: bool) -> str:
        if is_figure:
            return f"{cell.text} {cell.error}".strip().translate(_PLAIN)
        return printable(cell.text, _LONGEST_CELL)

    rows = [list(map(text, row, table.is_figure)) for row in table.rows]
    excerpt = table.note.partition(";")[0].lower()
    headers = [header.lower().replace("var ", "VaR ") for header in table.headers]
    show_grid(f"{table.title} ({excerpt})" if excerpt else table.title, headers, rows, table.is_figure)
