"""Small jobs with migration, on a scale of three ratings."""

import riskbatch
from tests.portfolio.book.accounts import table_of

RATINGS = ("A", "B", "C")
MATRIX = [
    {"from": "A", "A": 0.9, "B": 0.08, "C": 0.01, "D": 0.01},
    {"from": "B", "A": 0.1, "B": 0.75, "C": 0.1, "D": 0.05},
    {"from": "C", "A": 0.0, "B": 0.2, "C": 0.6, "D": 0.2},
]
BOND = {"obligor_id": "a", "exposure": 100.0, "lgd": 0.6, "rating": "B"}
PAYING = BOND | {"maturity": 4.0, "interest_rate": 0.05, "payments_per_year": 2}
CURVES = [{"rating": rating, "time": 1.0, "spread": 0.01 * 2**place} for place, rating in enumerate(RATINGS)]
ZERO_RATES = [{"rating": row["rating"], "time": 1.0, "zero_rate": row["spread"]} for row in CURVES]
PRICES = [{"obligor_id": "a", "rating": r, "price": price} for r, price in zip(RATINGS, (1.05, 1.0, 0.8), strict=True)]


def run(settings=(), **inputs):
    """The results of `PAYING` on `CURVES`, with these sections and inputs replaced; an input of None is left out."""
    inputs = {"obligors": [PAYING], "transitions": MATRIX, "rating_curves": CURVES} | inputs
    job = {"dependence": {"copula": "gaussian", "correlation": 0.2}, "measures": {"loss": "migration"}} | dict(settings)
    return riskbatch.run(job | {"inputs": {name: table_of(rows) for name, rows in inputs.items() if rows}})


def cells(results, table, name, scenario="base"):
    return [row[name] for row in results[table].to_pylist() if row["scenario"] == scenario]
