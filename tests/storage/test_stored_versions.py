"""Results that an earlier riskbatch stored must stay readable. Never regenerate a sample; add one for a new format."""

import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import riskbatch
from riskbatch.report import write_report


def test_version_1():
    results = riskbatch.load(Path(__file__).parent / "stored-v1")
    assert results.manifest["format_version"] == 1
    assert {name: len(table) for name, table in results.items()} == {
        name: table["rows"] for name, table in results.manifest["tables"].items()
    }
    # Two independent obligors: 50 is lost with probability 0.1, and 100 with probability 0.02.
    law = results["loss_distribution"].to_pydict()
    assert law["loss"] == [0, 50, 100, 150]
    assert law["probability"] == pytest.approx([0.882, 0.098, 0.018, 0.002])
    [risk] = results["risk"].to_pylist()
    assert (risk["scenario"], risk["portfolio_id"], risk["value_at_risk"]) == ("base", "sound", 50)
    assert results["rejected"].select(["file", "row", "group"]).to_pylist() == [
        {"file": "book.csv", "row": 4, "group": "faulty"}
    ]


def test_the_first_release_opens_whole_and_can_be_reported(tmp_path):
    """stored-v1 is older than any release; commit 63d0f59 wrote this folder."""
    folder = shutil.copytree(Path(__file__).parent / "stored-63d0f59", tmp_path / "results")
    results = riskbatch.load(folder)
    assert set(results) == {table.name for table in folder.iterdir() if table.is_dir()}
    for name, table in results.items():
        written = pq.read_table(folder / name)
        assert table.select(written.column_names).equals(written), name
    base = [row for row in results["loss_distribution"].to_pylist() if row["scenario"] == "base"]
    assert [row["loss"] for row in base] == [0, 50, 100, 150]
    assert [row["probability"] for row in base] == pytest.approx([0.882, 0.098, 0.018, 0.002])
    assert "sound" in Path(write_report(folder)).read_text(encoding="utf-8")
