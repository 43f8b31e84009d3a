"""Results that an earlier riskbatch stored must stay readable. Never regenerate a sample; add one for a new format."""

from pathlib import Path

import pytest

import riskbatch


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
