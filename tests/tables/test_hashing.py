"""Row hashes tell apart all that differs, and nothing else."""

from datetime import date

import pyarrow as pa
import pytest

from riskbatch.tables.hashing import row_hashes

TEXTS = [None, "", "\0", "a", "a\0", "abcdefgh", "abcdefghi", "abcdefghj", "ijklmnopabcdefgh", "abcdefghijklmnop", "é"]


@pytest.mark.parametrize(
    "cells",
    [
        TEXTS,
        [None, 0.0, 1.0, 1.0 + 2**-52, -1.0, float("inf")],
        [None, 0, 1, -1, 2**62],
        [None, False, True],
        [None, date(1970, 1, 1), date(2026, 6, 30)],
        [None, [], [1.0], [1.0, 2.0], [2.0, 1.0]],
    ],
)
def test_different_cells_differ_wherever_they_stand(cells):
    table = pa.table({"x": cells})
    hashes = row_hashes(table, ["x"]).tolist()
    assert len(set(hashes)) == len(cells)
    alone = pa.concat_tables(table.slice(at, 1) for at in reversed(range(len(cells))))
    assert row_hashes(alone, ["x"]).tolist() == hashes[::-1]


def test_a_cell_counts_with_its_column_and_an_empty_column_does_not():
    table = pa.table({"a": [1.0, 2.0], "b": [2.0, 1.0], "c": pa.nulls(2, pa.string())})
    first, second = row_hashes(table, ["a", "b"])
    assert first != second
    assert row_hashes(table, ["c", "b", "a"]).tolist() == [first, second]
