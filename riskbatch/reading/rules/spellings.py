"""Labels that differ only in case or spaces, and so count as different."""

import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.errors import Problem
from riskbatch.tables.rows import FILE, ROW

FEW_ROWS = 20_000
"""Comparing the ids takes longer than reading them from Parquet, so in columnar files it stops at this many rows."""


def doubt_obligor_ids(table: pa.Table) -> list[Problem]:
    """A warning if two obligors of one portfolio have ids that are alike: their loans would not default together."""
    if "obligor_id" not in table.column_names:
        return []
    ids = pc.unique(table["obligor_id"]).drop_null()
    if len(pc.unique(_loose(ids))) == len(ids):
        return []
    keys = [name for name in ("portfolio_id",) if name in table.column_names]
    rows = table.select([*keys, "obligor_id"]).append_column("loose", _loose(table["obligor_id"]))
    spellings = rows.group_by([*keys, "loose"], use_threads=False).aggregate([("obligor_id", "distinct")])
    alike = spellings["obligor_id_distinct"]
    if not len(alike := alike.filter(pc.greater(pc.list_value_length(alike), 1))):
        return []
    first, second = alike[0].as_py()[:2]
    place = table.slice(pc.index(table["obligor_id"], second).as_py(), 1).to_pylist()[0]
    more = f" (as do {len(alike) - 1:,} more such ids)" * (len(alike) > 1)
    reason = (
        f"has both {first!r} and {second!r}, which count as different obligors{more}; if they are one, spell them alike"
    )
    return [Problem(reason, place[FILE], place[ROW], column="obligor_id")]


def _loose(ids: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    return pc.replace_substring(pc.utf8_lower(ids), " ", "")
