from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from riskbatch import InputError
from riskbatch.reading.cast import cast_cells
from riskbatch.reading.formats import decode
from riskbatch.reading.memory import as_arrow
from riskbatch.reading.read import Reader
from riskbatch.reading.source import Layout
from riskbatch.storage.files import find_files, without_secrets
from riskbatch.tables.schema import Column, TableSchema

LOANS = TableSchema(
    name="loans",
    summary="",
    columns=(
        Column("book", "", kind="text", optional=True),
        Column("loan_id", "", kind="text"),
        Column("exposure", "", optional=True),
        Column("rate", "", optional=True),
        Column("spread", "", by_tenor=True),
        Column("weights", "", kind="numbers", optional=True),
    ),
    id_column="loan_id",
    group_column="book",
)
MATRIX = TableSchema(name="moves", summary="", columns=(), matrix=True)


def read_path(folder, path, schema=LOANS, **layout):
    reader = Reader(schema, Layout(**layout))
    table = reader.read(piece for file in find_files(path, folder) for piece in decode.split_file(file))
    return table.to_pydict(), reader.remarks


def read_text(folder, text, schema=LOANS, **layout):
    (folder / "a.csv").write_bytes(text.encode() if isinstance(text, str) else text)
    return read_path(folder, "a.csv", schema, **layout)


def read_memory(data, schema=LOANS):
    reader = Reader(schema, Layout())
    return reader.read(decode.split_table("loans", as_arrow(data, schema, Layout()))).to_pydict(), reader.remarks


def write(path, row_group_size=None, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path, row_group_size=row_group_size)


@pytest.mark.parametrize(
    ("kind", "cells", "expected", "failed"),
    [
        ("number", ["1.5", " 2 ", "", None, "1,5", "NA", "-1e3"], [1.5, 2, None, None, None, None, -1e3], [4, 5]),
        ("number", ["+.5", "3.", "inf", "0x10"], [0.5, 3, np.inf, None], [3]),
        ("number", pa.array([0.4], pa.float32()), [0.4], []),
        ("number", [Decimal("1234567.89"), Decimal("0.07")], [1234567.89, 0.07], []),
        ("number", pa.nulls(2), [None, None], []),
        ("number", pa.array([None], pa.timestamp("s")), [None], []),
        ("integer", [1.0, 2.5, float("nan"), 1e300], [1, None, None, None], [1, 2, 3]),
        ("integer", ["3", "1e3"], [3, 1000], []),
        ("text", [7, 2**62 + 1], ["7", str(2**62 + 1)], []),
        ("text", [7.0, 7.5, 1e17], ["7", None, None], [1, 2]),
        ("text", [b"a", b""], ["a", None], []),
        ("text", pa.array(["a", "", None, "a"]).dictionary_encode(), ["a", None, None, "a"], []),
        ("flag", ["TRUE", "false", "1", "0", "maybe"], [True, False, True, False, None], [4]),
        ("flag", [1, 0, 2], [True, False, None], [2]),
        ("numbers", ["[1, 2.5]", "[1,", "3", '["1"]', "[true]"], [[1, 2.5], None, None, None, None], [1, 2, 3, 4]),
        ("numbers", [[1, 2], None], [[1.0, 2.0], None], []),
        ("matrix", ["[[1, 0], [0, 1]]", "[1, 0]"], [[[1, 0], [0, 1]], None], [1]),
    ],
)
def test_cells_are_cast_or_named(kind, cells, expected, failed):
    cast, positions = cast_cells(pa.chunked_array([cells]), kind)
    assert (cast.to_pylist(), positions.tolist()) == (expected, failed)


def test_csv_rows_are_numbered_by_line(tmp_path):
    text = '\ufeffloan_id,note,weights\r\n007,"two\nlines","[1, 2]"\r\n\r\n,,\r\nb,x,'
    table, remarks = read_text(tmp_path, text)
    assert table == {"loan_id": ["007", "b"], "weights": [[1, 2], None], "_file": ["a.csv"] * 2, "_row": [2, 6]}
    assert not remarks.file_errors + remarks.cell_errors + remarks.warnings


def test_a_cell_that_cannot_be_cast_has_its_place(tmp_path):
    _, remarks = read_text(tmp_path, "book,loan_id,exposure\np,a,1\np,b,lots\n")
    [error] = remarks.cell_errors
    assert str(error).startswith("a.csv, row 3, in 'p', id 'b', column exposure, value 'lots': must be a number")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("loan_id,exposure\na,1\nb,1,000\n", "row 3: has 3 cells where the header has 2"),
        ("loan_id,exposure,exposure\na,1,2\n", "column exposure: heads more than one column"),
        ("exposure\n1\n2\n", "column loan_id: the column is missing"),
        ('loan_id,note\na,"open\nb,x\nc,y\n', "row 2: a double quote is never closed"),
        (b"loan_id\n\x81\n", "row 2: is not UTF-8 text"),
        ("\n\n", "a row must name the columns"),
    ],
)
def test_a_broken_csv_gives_one_message(tmp_path, text, message):
    [error] = read_text(tmp_path, text)[1].file_errors
    assert message in str(error)


def test_columns_units_and_defaults(tmp_path):
    table, remarks = read_text(
        tmp_path,
        "Name,rate,exposure\na,150,\nb,25,3\n",
        columns={"loan_id": "Name", "spread_5y": "rate"},
        units={"spread_5y": "bp"},
        defaults={"exposure": 8e6, "book": "main"},
    )
    assert (table["spread_5y"], table["exposure"], table["book"]) == ([0.015, 0.0025], [8e6, 3], ["main", "main"])
    assert "rate" not in table
    assert not remarks.file_errors


def test_a_mapped_header_that_is_absent_is_not_covered_by_a_default(tmp_path):
    _, remarks = read_text(tmp_path, "loan_id,EAD\na,1\n", columns={"exposure": "ead_"}, defaults={"exposure": 1})
    assert "'ead_', which the file lacks" in str(remarks.file_errors[0])


def test_misspelt_headers_warn_and_others_do_not(tmp_path):
    _, remarks = read_text(tmp_path, "loan_id,Exposur,spread_5yr,country,rate,rates\na,1,2,x,1,1\n")
    assert [warning.column for warning in remarks.warnings] == ["Exposur", "spread_5yr"]
    assert "looks like 'spread_5y'" in remarks.warnings[1].reason


def test_hive_folders_with_parts_of_different_types(tmp_path):
    write(tmp_path / "d/book=01/p.parquet", loan_id=[1], exposure=[Decimal("1.10")])
    write(tmp_path / "d/book=1/p", loan_id=["x"], exposure=[2], rate=[0.5])
    write(tmp_path / "d/book=a%2Fb/p.parquet", loan_id=["y"])
    write(tmp_path / "d/book=__HIVE_DEFAULT_PARTITION__/p.parquet", loan_id=["z"])
    write(tmp_path / "d/_staging/p.parquet", loan_id=["hidden"])
    (tmp_path / "d/_SUCCESS").touch()
    (tmp_path / "d/book=1/.p.crc").write_text("x")
    table, _ = read_path(tmp_path, "d")
    assert table["book"] == ["01", "1", None, "a/b"]
    assert table["loan_id"] == ["1", "x", "z", "y"]
    assert (table["exposure"], table["rate"]) == ([1.1, 2, None, None], [None, 0.5, None, None])
    assert read_path(tmp_path, "d/*")[0] == table
    assert read_path(tmp_path, "d/**/*.parquet")[0]["loan_id"] == ["1", "z", "y"]


def test_globs_links_and_folders_with_brackets(tmp_path):
    folder = tmp_path / "jobs [old]"
    write(folder / "a1.parquet", loan_id=["a"])
    write(folder / "b[1].parquet", loan_id=["b"])
    (folder / "links").mkdir()
    write(tmp_path / "elsewhere/c.parquet", loan_id=["c"])
    (folder / "links/more").symlink_to(tmp_path / "elsewhere")
    (folder / "links/one.parquet").symlink_to(folder / "a1.parquet")
    assert read_path(folder, "a*.parquet")[0]["_file"] == ["a1.parquet"]
    assert read_path(folder, "b[1].parquet")[0]["loan_id"] == ["b"]
    assert read_path(folder, "links")[0]["loan_id"] == ["c", "a"]
    assert read_path(folder, "../elsewhere/*")[0]["_file"] == ["../elsewhere/c.parquet"]
    assert read_path(folder, f"file://{tmp_path}/elsewhere")[0]["loan_id"] == ["c"]


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("bok.parquet", "did you mean 'book.parquet'"),
        ("*.csv", "no file matches"),
        ("empty", "holds no data files"),
        ("delta", "Delta table"),
        ("nothing://x", "cannot be opened"),
        ("book.parquet", "book.parquet: cannot be read as Parquet"),
    ],
)
def test_files_that_cannot_be_used(tmp_path, path, message):
    (tmp_path / "book.parquet").write_bytes(b"PAR1 cut short")
    (tmp_path / "empty").mkdir()
    (tmp_path / "delta/_delta_log").mkdir(parents=True)
    with pytest.raises(InputError, match=message):
        read_path(tmp_path, path)


def test_large_inputs_are_split_and_keep_their_row_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr(decode, "PIECE_ROWS", 4)
    write(tmp_path / "a.parquet", row_group_size=3, loan_id=list(range(1, 15)))
    assert [piece.rows for piece in decode.split_file(find_files("a.parquet", tmp_path)[0])] == [6, 6, 2]
    for table, _ in (read_path(tmp_path, "a.parquet"), read_memory(pa.table({"loan_id": list(range(1, 15))}))):
        assert table["_row"] == list(map(int, table["loan_id"])) == list(range(1, 15))


def test_a_column_of_the_wrong_type_gives_one_message():
    [error] = read_memory(pa.table({"loan_id": ["a", "b"], "exposure": [True, False]}))[1].file_errors
    assert "column exposure: is stored as bool" in str(error)


def test_nan_is_empty_only_in_pandas():
    columns = {"loan_id": ["a", "b"], "rate": [np.nan, 0.5], "weights": [[1.0], [2.0]]}
    assert read_memory(pd.DataFrame(columns).set_index("loan_id"))[0]["rate"] == [None, 0.5]
    for frame in (pa.table(columns), pl.DataFrame(columns).with_columns(pl.col("loan_id").cast(pl.Categorical))):
        table, _ = read_memory(frame)
        assert np.isnan(table["rate"][0])
        assert (table["loan_id"], table["weights"]) == (["a", "b"], [[1], [2]])


def test_mixed_objects_in_pandas():
    table, remarks = read_memory(pd.DataFrame({"loan_id": ["a", 2], "rate": [0.1, "x"], "other": [object(), 1]}))
    assert (table["loan_id"], table["rate"]) == (["a", "2"], [0.1, None])
    assert [(error.row, error.value) for error in remarks.cell_errors] == [(2, "'x'")]


def test_matrices(tmp_path):
    frame = pd.DataFrame([[0.9, 0.1], [0, 1]], index=["A", "D"], columns=["A", "D"])
    for table, _ in (read_text(tmp_path, ",A,D\nA,0.9,0.1\nD,0,1\n", MATRIX), read_memory(frame, MATRIX)):
        assert list(table.items())[:3] == [("label", ["A", "D"]), ("A", [0.9, 0]), ("D", [0.1, 1])]


def test_urls_are_shown_without_secrets():
    assert without_secrets("s3://key:secret@bucket/a.parquet?token=x") == "s3://bucket/a.parquet"
