"""Text reaches Parquet with or without a dictionary, and reads back the same."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from riskbatch.storage import write


@pytest.mark.parametrize("labels", [["a", "b", "c", "d"], ["a", "b", "a", "b"], ["a", None, "c", "d"]])
def test_coded_text_is_the_labels_at_the_codes(monkeypatch, labels):
    monkeypatch.setattr(write, "_GROUP_ROWS", 3)
    codes = np.array([1, 1, 2, 3, 0, 3, 3])
    assert write.coded_text(np.array(labels, object), codes).to_pylist() == [labels[code] for code in codes]


def test_only_text_that_repeats_gets_a_dictionary():
    ids = [f"n{number}" for number in range(2000)]
    table = pa.table({"sector": ["x", "y"] * 2000, "id": pa.chunked_array([ids, ids])})
    file = pq.ParquetFile(pa.BufferReader(write.as_parquet(table)))
    assert file.read().equals(table)
    assert [file.metadata.row_group(0).column(at).has_dictionary_page for at in (0, 1)] == [True, False]
