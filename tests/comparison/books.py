"""An old and a new day of one desk."""

import copy
import warnings
from collections import defaultdict

import pytest

import riskbatch
from tests.batch.update.folders import Desk, ordinary_rows


def dated_desk(folder):
    """Two portfolios of rated and unrated names in two currencies. Some loans repay, and one obligor has two."""
    rows = ordinary_rows(["north", "south"], 7)
    for at, row in enumerate(rows):
        row |= {"loan_id": "first", "currency": "USD" if at % 3 else "EUR", "maturity_date": f"{2027 + at % 3}-03-31"}
        row |= {"amortisation": "linear", "payments_per_year": 2} if at % 2 else {}
        row |= {"pd": None, "rating": "AB"[at % 2]} if at % 7 > 4 else {}
    rows.append(rows[0] | {"loan_id": "second", "exposure": 1234.56, "lgd": 0.9})
    tables = {
        "obligors": rows,
        "fx_rates": [{"currency": "USD", "fx_rate": 0.92}],
        "ratings": [{"rating": "A", "pd": 0.01}, {"rating": "B", "pd": 0.05}],
        "schedules": [{"obligor_id": "n2", "date": "2026-12-31", "exposure": 100}],
    }
    job = {
        "market": {"date": "2026-06-30", "currency": "EUR"},
        "dependence": {"copula": "gaussian", "correlation": 0.2},
        "measures": {"levels": [0.95, 0.99]},
    }
    return Desk(folder, tables, job)


def next_day(desk, folder):
    folder.mkdir()
    return Desk(folder, copy.deepcopy(desk.tables), copy.deepcopy(desk.job))


def explained(old, new, **options):
    """The comparison, once its steps are seen to add up, and by portfolio the causes that move anything."""
    for desk in (old, new):
        desk.run(desk.out, update=True)
    with warnings.catch_warnings(action="ignore"):
        comparison = riskbatch.compare(old.out, new.out, explain=True, **options)
    sums, causes = defaultdict(float), defaultdict(set)
    for row in comparison["causes"].to_pylist():
        sums[row["portfolio_id"], row["figure"], row["level"]] += row["change"]
        if row["change"]:
            causes[row["portfolio_id"]].add(row["cause"])
    changes = {
        (row["portfolio_id"], row["figure"], row["level"]): row["change"]
        for row in comparison["changes"].to_pylist()
        if row["scenario"] == "base" and row["table"] in ("summary", "risk") and row["change"] is not None
        if row["figure"] in ("expected_loss", "value_at_risk", "expected_shortfall")
    }
    assert sums and sums == pytest.approx(changes, rel=1e-12, abs=1e-9)
    return comparison, dict(causes)
