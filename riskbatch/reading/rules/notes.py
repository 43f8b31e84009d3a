"""Footnotes: the last rows of a text file or sheet, if they fill none of the columns of numbers."""

import re

import numpy as np

from riskbatch.errors import Problem
from riskbatch.reading.rules.tally import Tally, amount_column
from riskbatch.reading.rules.totals import is_plain_total

_OPENING = re.compile(r"(?i)\W*(foot)?(notes?|sources?|n\.?b|quelle|anmerkung(en)?)\.? ?\d*:")
_PROSE = re.compile(r"(?s)[*†(\[#©].*|\d\)? .*|.*: .*|(\S+\s+){7}.*")


def table_end(tally: Tally) -> int:
    """The position after the last row that has a number."""
    conversion, schema = tally.conversion, tally.view.schema
    first, end = conversion.cells.first_column, len(tally.counts)
    numbers = [cells for cells in conversion.columns.values() if cells.type in ("double", "int64")]
    if first is None or amount_column(schema) is None or not numbers:
        return end
    filled = np.flatnonzero(np.any([cells.is_valid().to_numpy() for cells in numbers], axis=0))
    for at in filled[::-1]:
        # The commas of a note may put a figure of its own into a column of numbers.
        if not _OPENING.match(first[at].as_py() or ""):
            return int(at) + 1
    return end


def leave_out_notes(tally: Tally, end: int, *, is_below_total: bool) -> None:
    """Leaves out the rows from `end` on, from the first that is certainly no loan. Those before it stay in doubt."""
    cells, layout = tally.conversion.cells, tally.view.layout
    notes = np.zeros(len(tally.counts), dtype=np.bool_)
    is_certain, doubtful = is_below_total, []
    for at in range(end, len(notes)):
        row = int(cells.rows[at])
        texts = [text for column in cells.table.columns if (text := str(column[at].as_py() or "").strip())]
        first = (cells.first_column[at].as_py() or "").strip() if cells.first_column is not None else ""
        is_alone = len({*texts, first} - {""}) <= 1
        is_apart = row > cells.rows[at - 1] + 1 and row - 1 not in layout.skip_rows
        is_ragged = any(fault.row == row and fault.column is None for fault in cells.faults)
        is_prose = bool(_PROSE.fullmatch(first or "".join(texts[:1]))) and (is_alone or is_ragged)
        is_certain |= is_prose or (is_alone and is_apart) or is_plain_total(first) or bool(_OPENING.match(first))
        if row not in layout.keep_rows:
            notes[at] = is_certain
            doubtful += [row] * (not is_certain and is_alone and not is_ragged and bool(tally.counts[at]))
    if (notes := notes & tally.counts).any():
        rows = cells.rows[notes].tolist()
        more = f", as are the {len(rows) - 1:,} below it" * (len(rows) > 1)
        tally.conversion.warnings.append(Problem(f"is a note below the table, and is left out{more}", row=rows[0]))
        tally.leave_out("notes", notes)
    if doubtful:
        # With a default for its amount such a row is complete; without one, its empty cells are errors.
        reason = f"has no number; if it is a note, set skip_rows = {doubtful} for this input, or else keep_rows"
        tally.conversion.warnings.append(Problem(reason, row=doubtful[0]))
