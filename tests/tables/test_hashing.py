"""Row hashes tell apart all that differs, and nothing else."""

from datetime import date

import pyarrow as pa
import pytest

from riskbatch.tables.hashing import row_hashes, text_hash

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


def plain_scrambled(bits):
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EB % 2**64
    return bits ^ bits >> 31


def plain_hash(text):
    total = 0
    if text is not None:
        state = plain_scrambled(len(data := text.encode()))
        for start in range(0, len(data), 8):
            state = plain_scrambled(state ^ int.from_bytes(data[start : start + 8]))
        total = plain_scrambled(state ^ int(text_hash("x")))
    return plain_scrambled(total ^ int(text_hash("")))


@pytest.mark.parametrize("rows", [slice(None), slice(3, 9), slice(1, 2), slice(0)])
def test_the_kernels_agree_with_plain_python(rows):
    texts = [*TEXTS, "long " * 9]
    assert row_hashes(pa.table({"x": texts})[rows], ["x"]).tolist() == list(map(plain_hash, texts[rows]))
