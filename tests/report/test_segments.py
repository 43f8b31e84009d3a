"""Capital by segment on the page."""

import numpy as np

from tests.report.runs import ODD_IDS, SCHEMAS, Page, portfolio_tables, write_run

ERRORS = {column.name: 0.0 for column in SCHEMAS["segments"].columns if column.name.endswith("_error")}


def segments(labels, weights, **cells):
    totals = {"exposure": 100, "expected_loss": 2, "value_at_risk": 20, "expected_shortfall": 25}
    totals |= {"standalone_value_at_risk": 26, "standalone_expected_shortfall": 30}
    keys = {"portfolio_id": "all", "level": 0.99, "segment_column": "business_unit", "segment": labels}
    return keys | ERRORS | {name: total * np.array(weights) for name, total in totals.items()} | cells


def test_capital_adds_up_and_diversification_is_what_standing_alone_would_cost_more(tmp_path):
    own = segments(ODD_IDS[:2], [0.25, 0.75])
    tables = {"segments": [own, own | {"level": 0.9}, segments(ODD_IDS[:2], [0.5, 1.5], scenario="worse")]}
    page = Page(write_run(tmp_path, **tables, **portfolio_tables()))
    assert "Capital by business unit" in page.texts and "25.0% of that" in page.texts
    assert [row[0] for row in page.rows if row and row[0] in ODD_IDS][:2] == ODD_IDS[1::-1]
    assert page.row(ODD_IDS[1])[1:8] == ["75.00", "1.50", "18.00", "4.50", "13.50", "75.00%", "18.00%"]
    assert page.row("Total")[1:] == ["100.00", "2.00", "24.00", "6.00", "18.00", "100.00%", "18.00%", "30.00", "25.00"]
    assert [ODD_IDS[1], "18.75", "37.50"] in page.rows and "script" not in page.tags


def test_many_segments_are_cut_short_and_still_add_up(tmp_path):
    own = segments([f"s{place}" for place in range(50)], [0.02] * 50, standalone_value_at_risk=0.0)
    page = Page(write_run(tmp_path, segments=own, **portfolio_tables()))
    assert float(page.row("30 other segments")[1]) == 60 and float(page.row("Total")[1]) == 100
    assert "The 20 with most capital of 50" in page.text and "It can be negative" in page.text
