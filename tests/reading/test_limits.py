import gzip
import tracemalloc
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import riskbatch
from riskbatch.batch.inputs import intake
from riskbatch.job.document import read_document
from riskbatch.reading import cast
from riskbatch.reading.formats import decode
from riskbatch.tables import limits
from tests.reading.tapes import BOOK, CSV, errors, read, read_text

JOB = {"inputs": {"obligors": pa.table(BOOK)}, "dependence": {"copula": "independent"}}


def test_a_gzip_bomb_is_refused_before_it_is_unpacked(tmp_path):
    bomb = gzip.compress(CSV.encode()) + gzip.compress(b"\n" * 2**24) * 600
    tracemalloc.start()
    message = errors(read_text(tmp_path, bomb, "a.csv.gz"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "more than the limit of 200 times its size" in message and peak < 2 * limits.PACKING_FREE_BYTES


def test_sizes(tmp_path, monkeypatch):
    pq.write_table(pa.table(BOOK), tmp_path / "a.parquet")
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", " " * 10**6)
    monkeypatch.setattr(limits, "PACKING_FREE_BYTES", 1000)
    assert "200 times its size" in errors(read(tmp_path / "a.xlsx"))
    monkeypatch.setattr(limits, "MOST_BYTES", 50)
    monkeypatch.setattr(decode, "MOST_BYTES", 50)
    assert "GiB a file; split it" in errors(read_text(tmp_path, CSV))
    assert "row group that unpacks to more" in errors(read(tmp_path / "a.parquet"))
    monkeypatch.setattr(decode, "MOST_ROW_GROUP_ROWS", 3)
    assert "row group of 4 rows, and the limit is 3" in errors(read(tmp_path / "a.parquet"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lambda: "x" * 2**21, "row 1: has a line longer than the limit"),
        (lambda: CSV * 20 + "x" * 2**22 + "\n", "has a line longer than the limit"),
        (lambda: "obligor_id,exposure" + ",x" * 20_000, "20,002 columns, and the limit is 16,384"),
        (lambda: CSV.replace("c3", "c" * 1001), "is longer than the limit of 1,000 bytes"),
        (lambda: "obligor_id,exposure" + ",x" * 999 + "\n" * 10**5, "mostly of empty or short lines"),
    ],
)
def test_text_beyond_a_limit(tmp_path, text, message):
    assert message in errors(read_text(tmp_path, text()))


def regimes(count):
    lists = {name: [[1 / count] * count] for name in ("regime_start", "regime_clock_speed")}
    return pa.table(
        {name: cells[:1] for name, cells in BOOK.items() if name != "pd"} | lists | {"model": ["regime_clock"]}
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": {"paths": 10**12}}, "method.paths = 1000000000000 must be less than or equal to 1000000000"),
        ({"horizon": {"years": 1e9}}, "horizon.years"),
        ({"measures": {"levels": [level / 2000 for level in range(1, 2000)]}}, "the limit is 1,000"),
        ({"inputs": {"obligors": regimes(65)}}, "longer than the limit of 64 entries"),
        (
            {"inputs": JOB["inputs"] | {"ratings": pa.table({"rating": range(2001), "pd": [0.1] * 2001})}},
            "the limit for ratings is 2,000",
        ),
    ],
)
def test_jobs_beyond_a_limit(change, message):
    with pytest.raises(riskbatch.InputError, match=message):
        riskbatch.run(JOB | change)


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string(), pa.dictionary(pa.int32(), pa.string())], ids=str)
@pytest.mark.parametrize(
    ("files", "bundle_rows", "message"),
    [(1, 12, "in one file or row group"), (3, 12, "with the files"), (3, 4, "in the rows that are computed together")],
)
def test_too_much_text_in_a_column(tmp_path, monkeypatch, kind, files, bundle_rows, message):
    book = pa.table({"obligor_id": range(12), "sector": pa.array(["s" * 100] * 12).cast(kind)})
    for part in range(files):
        pq.write_table(book[part * 12 // files :][: 12 // files], tmp_path / f"{part}.parquet")
    monkeypatch.setattr(cast, "MOST_COLUMN_TEXT", 1000)
    monkeypatch.setattr(intake, "PIECE_ROWS", bundle_rows)
    inputs = {"obligors": {"path": str(tmp_path), "defaults": {"exposure": 1, "lgd": 1, "pd": 0.01}}}
    with pytest.raises(riskbatch.InputError, match=f"parquet, column sector: .* 2 GiB of text {message}"):
        riskbatch.run(JOB | {"inputs": inputs})


def test_too_many_names(monkeypatch):
    monkeypatch.setattr(intake, "MOST_GROUP_ROWS", 3)
    with pytest.raises(riskbatch.InputError, match="'all' has 4 rows, and the limit is 3"):
        riskbatch.run(JOB)


def test_too_many_names_for_the_dates():
    book = pa.table({"obligor_id": np.arange(62_501)})
    inputs = {"obligors": {"path": book, "defaults": {"exposure": 1, "lgd": 1, "pd": 0.01}}}
    with pytest.raises(riskbatch.InputError, match="names times 4,000 dates pass the limit"):
        riskbatch.run(JOB | {"inputs": inputs, "horizon": {"years": 1000, "step": 0.25}})


def test_job_files(tmp_path):
    path = tmp_path / "job.toml"
    path.write_bytes('[inputs]\r\nobligors = "é.csv"\r\n'.encode("utf-16"))
    assert read_document(path) == {"inputs": {"obligors": "é.csv"}}
    for text, message in [(r'a = "C:\Users"', "Windows path"), ("#" * 2**23, "limit"), ("a=" + "[" * 9999, "deeply")]:
        path.write_text(text)
        with pytest.raises(riskbatch.InputError, match=message):
            read_document(path)
