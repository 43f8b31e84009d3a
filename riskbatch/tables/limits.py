"""The most that an input may hold. docs/reference/limits.md lists these."""

MOST_BYTES = 2 * 2**30
"""Unpacked, of a text file, a workbook, an Arrow file, or the columns read from one Parquet row group."""
MOST_PACKING = 200
"""Unpacked over packed size. Tapes reach about 20."""
PACKING_FREE_BYTES = 64 * 2**20
"""Up to this unpacked size any packing is accepted."""
MOST_LINE_BYTES = 2**20
MOST_COLUMNS = 16_384
MOST_ROW_GROUP_ROWS = 2**26
MOST_TEXT_BYTES = 1000
"""Of an id or a label."""
MOST_COLUMN_TEXT = 2**31 - 2**20
"""Bytes in one column of what a worker reads or computes at once. An Arrow array holds no more."""
MOST_LIST_ENTRIES = 64
"""Of a list in a cell, and so the most regimes."""
MOST_GROUP_ROWS = 20_000_000
"""Of one portfolio or reserve, which a single worker holds whole."""
MOST_ROWS = {"ratings": 2000, "transitions": 200, "factors": 2000}
MOST_JOB_BYTES = 2**22
HEADER_ROWS = 50
"""The header is looked for in this many first rows."""


def oversize(unpacked: int, packed: int) -> str | None:
    """Why a file that unpacks to this many bytes is refused, if it is."""
    if unpacked > MOST_BYTES:
        return f"holds more than the limit of {MOST_BYTES / 2**30:g} GiB a file; split it, or save it as Parquet"
    if unpacked > max(PACKING_FREE_BYTES, MOST_PACKING * packed):
        return (
            f"unpacks to more than the limit of {MOST_PACKING} times its size; "
            "if it really is a table, save it as plain CSV or Parquet"
        )
    return None
