"""Quotes that are kept with tenors down and names across, where obligors are wanted down."""

import re
from collections.abc import Iterator, Mapping

from riskbatch.errors import Problem
from riskbatch.reading.cast import cast_cells
from riskbatch.reading.formats.cells import Cells, ColumnChoice, FilePiece
from riskbatch.reading.formats.decode import decode
from riskbatch.reading.header_words import folded
from riskbatch.reading.headers import Matcher

_TENOR = re.compile(r"(?:cds[\s_]*(?:spread|upfront)?[\s_]*)?(\d+(?:\.\d+)?)\s*(?:(y)(?:rs?|ears?)?|(m)(?:o|onths?)?)")
_MOST_ROWS = 60


def doubt_turned_quotes(piece: FilePiece, matcher: Matcher, cells: Cells, read: Mapping[str, str]) -> Iterator[Problem]:
    """An error that says how to turn a table of obligors, if its first column lists tenors, each once.

    Only a short file that gives too few columns to be used is read again for this. `read` has its headers by column.
    """
    gives_nothing = read.keys() <= {"obligor_id"} and matcher.layout.defaults.keys() <= {"exposure", "lgd", "recovery"}
    if (
        matcher.schema.name != "obligors"
        or len(cells.rows) > _MOST_ROWS
        or not (gives_nothing or matcher.lacking(read))
    ):
        return
    table = decode(piece, ColumnChoice(matcher, lambda headers: list(headers[:1]))).table
    if not table.num_columns or table.num_rows > _MOST_ROWS:
        return
    labels = [label for label in cast_cells(table[0], "number or word")[0].to_pylist() if label]
    tenors = [match for label in labels if (match := _TENOR.fullmatch(folded(label)))]
    if tenors and 2 * len(tenors) >= len(labels) == len(set(labels)):
        names = ", ".join(f"cds_spread_{tenor[1]}{tenor[2] or tenor[3]}" for tenor in tenors)
        reason = (
            "has tenors down and names across, but each name needs a row. In a spreadsheet, copy the table and use "
            "Paste Special > Transpose; with pandas, read_csv(FILE, index_col=0).T.to_csv(NEW_FILE). Head the names "
            f'obligor_id and the tenors {names}, give each of those the unit "bp" under `units` if they are basis '
            "points, and add exposure and recovery as columns or under `defaults`"
        )
        yield Problem(reason)
