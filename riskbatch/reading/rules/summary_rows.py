"""Leaves out a tape's totals and notes, and asks about the rows that may be either."""

from collections.abc import Iterable

import numpy as np

from riskbatch.arrays import Flags
from riskbatch.errors import Problem
from riskbatch.reading.formats.cells import FilePiece
from riskbatch.reading.header_words import quoted
from riskbatch.reading.rules.notes import leave_out_notes, table_end
from riskbatch.reading.rules.running_sums import PieceSum, total_of_all, unmarked_totals
from riskbatch.reading.rules.tally import Tally, amount_column
from riskbatch.reading.rules.totals import Verdict, find_totals, may_hold_totals
from riskbatch.reading.source import Layout

_SETTLE = "set skip_rows = [{row}] or keep_rows = [{row}] for this input"
_WARNINGS: dict[Verdict, str] = {
    "total": "is a totals row, and is left out",
    "stale total": "is a totals row, and is left out, but the rows above do not add up to it; check that none is lost",
    "counted": f"is counted, but reads like a total of some of the rows above; {_SETTLE}",
    "counted below the total": "is counted, as are any rows after it, but stands below a total; if that is right, "
    "set keep_rows = [{row}] for this input",
}
_ERRORS: dict[Verdict, str] = {
    "unclear": f"may be a total or a row to count; {_SETTLE}",
    "below the total": f"stands below the total, so it may be a part of it or a row to count; {_SETTLE}",
    "total of groups": (
        "is the sum of the amounts without `count`, so they seem to be those of whole groups, but each is read as one "
        "obligor's; divide them by the count, or set ignore = [{count}] for this input to take each group as one "
        "obligor. If the amounts are each obligor's, list this row in `skip_rows`"
    ),
}
_SUMS = (
    "is counted, but equals the sum of the rows next to it, as a total would; "
    "set skip_rows = {rows} for this input to leave out such rows, or keep_rows if they count"
)
_SUM_OF_ALL = (
    "is counted, but equals the sum of all the input's other rows, as a total would; "
    "remove it, or set keep_rows = [{row}] for this input if it counts"
)


def leave_out_summaries(tally: Tally, piece: FilePiece, wanted: Flags) -> None:
    """Totals are judged among all rows, but nothing is asked about a row that the job does not want anyway."""
    conversion, schema = tally.conversion, tally.view.schema
    cells, columns = conversion.cells, conversion.columns
    if amount_column(schema) is None or (cells.first_column is None and not may_hold_totals(schema, columns)):
        return
    end = table_end(tally)
    first_column = None if cells.first_column is None else cells.first_column[:end]
    table = {name: own[:end] for name, own in columns.items()}
    verdicts = find_totals(schema, table, first_column, tally.amounts(weighted=False)[:end])
    totals = np.zeros(len(wanted), dtype=np.bool_)
    for at, verdict in verdicts.items():
        row = int(cells.rows[at])
        if row in tally.view.layout.keep_rows or not (wanted[at] or verdict in ("total", "total of groups")):
            continue
        if verdict == "stale total" and piece.first_row > 1:  # A later piece cannot tell whether its rows add up.
            verdict = "total"
        reason = (_ERRORS | _WARNINGS)[verdict].format(row=row, count=quoted(conversion.headers.get("count", "")))
        row_id = columns[schema.id_column][at].as_py() if schema.id_column in columns else None
        (conversion.errors if verdict in _ERRORS else conversion.warnings).append(Problem(reason, row=row, id=row_id))
        totals[at] = not verdict.startswith("counted")
    tally.leave_out("totals", totals, weighted=False)
    leave_out_notes(tally, end, is_below_total=bool(end and totals[end - 1]))


def doubt_sums(tally: Tally, file: str) -> list[PieceSum]:
    """Warns of ordinary rows that are sums of others. Returns what `doubt_total_of_all` needs of this piece."""
    cells, name, counts = tally.conversion.cells, amount_column(tally.view.schema), tally.counts
    if name not in tally.conversion.columns or not counts.any():
        return []
    amounts = tally.amounts(weighted=False)
    kept = amounts if counts.all() else np.where(counts, amounts, 0.0)
    at, total = int(kept.argmax()), float(kept.sum())
    # In a columnar file only a first or last row that is half of the sum is worth the search.
    if cells.first_column is not None or np.isclose(2 * amounts[[0, -1]], total, rtol=1e-4).any():
        counted = counts & np.isfinite(amounts)
        rows = cells.rows[counted][unmarked_totals(amounts[counted])].tolist()
        if rows := [row for row in rows if row not in tally.view.layout.keep_rows]:
            tally.conversion.warnings.append(Problem(_SUMS.format(rows=rows), row=rows[0], column=name))
    return [PieceSum(float(kept[at]), file, int(cells.rows[at]), total, len(kept))]


def doubt_total_of_all(pieces: Iterable[PieceSum], layout: Layout) -> list[Problem]:
    """A warning if one row equals the sum of all the others in all the pieces of an input."""
    found = total_of_all(list(pieces))
    if found is None or found.row in layout.keep_rows:
        return []
    return [Problem(_SUM_OF_ALL.format(row=found.row), found.file, found.row)]
