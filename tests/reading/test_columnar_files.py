from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from riskbatch.reading.cast import cast_cells
from tests.reading.tapes import BOOK, errors, read, sound
from tests.shared_data import shared_file

TABLE = pa.table(BOOK)


def stored_as(**types):
    def cells(name, kind):
        return pa.array([Decimal(repr(v)) for v in BOOK[name]] if pa.types.is_decimal(kind) else BOOK[name]).cast(kind)

    return pa.table(BOOK | {name: cells(name, kind) for name, kind in types.items()})


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (stored_as(lgd=pa.decimal128(4, 3), exposure=pa.decimal128(12, 2)), {"store_decimal_as_integer": True}),
        (stored_as(pd=pa.decimal128(38, 18), exposure=pa.decimal256(50, 10)), {}),
        (stored_as(lgd=pa.float32(), pd=pa.float32()), {"use_byte_stream_split": ["lgd"], "use_dictionary": False}),
        (stored_as(lgd=pa.float16()), {}),
        (stored_as(obligor_id=pa.binary(), pd=pa.string()), {"data_page_version": "2.0", "compression": "zstd"}),
        (TABLE.set_column(0, "obligor_id", TABLE[0].dictionary_encode()), {"row_group_size": 1}),
        (TABLE.rename_columns(["OBLIGOR_ID", "EAD", "LGD", "PD"]), {"compression": "lz4"}),
        (
            TABLE.append_column("booked", pa.array([2**62] * 4, pa.timestamp("us"))),
            {"use_deprecated_int96_timestamps": True, "store_schema": False},
        ),
    ],
    ids=["integer decimals", "wide decimals", "float32", "float16", "binary", "dictionaries", "capitals", "int96"],
)
def test_each_storage_reads_as_the_clean_file(tmp_path, table, options):
    pq.write_table(table, tmp_path / "000000_0", **options)
    assert sound(read(tmp_path / "000000_0")) == BOOK


def test_parts_differ_in_precision_and_dictionary_codes(tmp_path):
    for part, (kind, rows) in enumerate([(pa.decimal128(9, 2), [1, 0]), (pa.decimal128(30, 8), [3, 2])]):
        table = stored_as(exposure=kind)
        table = table.set_column(0, "obligor_id", table[0].take(rows).dictionary_encode().take([1, 0] * 2))
        pq.write_table(table.slice(2 * part, 2), tmp_path / f"part-{part}.snappy.parquet")
    assert sound(read(tmp_path)) == BOOK


def test_unused_columns_are_left_unread(tmp_path):
    wide = pa.table(BOOK | {f"field_{number}": [number] * 4 for number in range(300)})
    pq.write_table(wide, tmp_path / "a.parquet", use_dictionary=False)
    data, group = (
        bytearray((tmp_path / "a.parquet").read_bytes()),
        pq.read_metadata(tmp_path / "a.parquet").row_group(0),
    )
    start, stop = group.column(4).data_page_offset, group.column(303).data_page_offset
    data[start:stop] = bytes(stop - start)
    (tmp_path / "a.parquet").write_bytes(data)
    assert sound(read(tmp_path / "a.parquet")) == BOOK


@pytest.mark.parametrize("opened", [pa.ipc.new_file, pa.ipc.new_stream])
def test_arrow_files_and_streams(tmp_path, opened):
    table = pa.table({"unused": [[1]] * 4} | dict(reversed(BOOK.items())))
    table = table.set_column(4, "obligor_id", table["obligor_id"].dictionary_encode())
    with opened(tmp_path / "a.arrow", table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as writer:
        writer.write_table(table, max_chunksize=3)
    assert sound(read(tmp_path / "a.arrow")) == BOOK
    (tmp_path / "a.arrow").write_bytes((tmp_path / "a.arrow").read_bytes()[:-60])
    assert "cannot be read as Arrow IPC" in errors(read(tmp_path / "a.arrow"))


@pytest.mark.parametrize(
    ("kind", "cells", "expected"),
    [
        (
            "text",
            pa.array([Decimal(70), Decimal(0), Decimal("1.5")], pa.decimal128(38, 10)),
            ["70", "0", "1.5000000000"],
        ),
        ("text", pa.array([7.0, 2.0**24 + 1], pa.float32()), ["7", None]),
        ("text", pa.array([b"ab"], pa.binary(2)), ["ab"]),
        ("numbers", pa.array([[0.45, 0.55]], pa.list_(pa.float32())), [[0.45, 0.55]]),
        ("matrix", pa.array([[[0.1]]], pa.large_list(pa.list_(pa.float32()))), [[[0.1]]]),
    ],
)
def test_narrow_types_keep_their_digits(kind, cells, expected):
    assert cast_cells(pa.chunked_array([cells]), kind)[0].to_pylist() == expected


def test_bytes_that_are_not_text_and_dates_for_years(tmp_path):
    columns = {"obligor_id": [b"\xff"], "exposure": [1], "Maturity": np.array(["2030-01-01"], "datetime64[D]")}
    pq.write_table(pa.table(columns), tmp_path / "a.parquet")
    message = errors(read(tmp_path / "a.parquet"))
    assert "set market.date" in message and 'set ignore = ["Maturity"]' in message
    assert "bytes that are not UTF-8" in errors(read(tmp_path / "a.parquet", ignore=["Maturity"]))


@pytest.mark.parametrize(
    ("name", "columns", "total"),
    [
        *(
            (f"{storage}_decimal", {"exposure": "value"}, 300)
            for storage in ("int32", "int64", "fixed_length", "byte_array")
        ),
        ("alltypes_plain", {"exposure": "float_col", "sector": "string_col"}, 4.4),
        ("alltypes_dictionary", {"exposure": "double_col", "sector": "date_string_col"}, 10.1),
        ("datapage_v2.snappy", {"exposure": "c", "sector": "a"}, 16),
        ("hadoop_lz4_compressed", {"exposure": "v11", "sector": "c1"}, 99.525),
    ],
)
def test_files_written_by_other_programs(name, columns, total):
    table = sound(read(shared_file(f"parquet-testing/{name}.parquet"), columns=columns, row_ids=True))
    assert sum(table["exposure"]) == pytest.approx(total, rel=1e-14)
