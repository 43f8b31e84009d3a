"""A rating scale with its transitions, for the books that migrate."""

from typing import Any

import numpy as np
import pyarrow as pa

RATINGS = ("AAA", "AA", "A", "BBB", "BB", "B", "CCC")
TRANSITIONS = np.array(
    [
        [90.81, 8.33, 0.68, 0.06, 0.12, 0.00, 0.00, 0.00],
        [0.70, 90.65, 7.79, 0.64, 0.06, 0.14, 0.02, 0.00],
        [0.09, 2.27, 91.05, 5.52, 0.74, 0.26, 0.01, 0.06],
        [0.02, 0.33, 5.95, 86.93, 5.30, 1.17, 0.12, 0.18],
        [0.03, 0.14, 0.67, 7.73, 80.53, 8.84, 1.00, 1.06],
        [0.00, 0.11, 0.24, 0.43, 6.48, 83.46, 4.07, 5.20],
        [0.22, 0.00, 0.22, 1.30, 2.38, 11.24, 64.86, 19.79],
    ]
)
"""For one year, with default last: Table 1.8 of the CreditMetrics Technical Document (1997), scaled to sums of 1."""
TRANSITIONS /= TRANSITIONS.sum(axis=1, keepdims=True)
SPREADS = np.array([0.004, 0.007, 0.011, 0.018, 0.035, 0.06, 0.13])
PRICES = (1.1, 1.1, 1.05, 1.0, 0.95, 0.9, 0.7)


def transitions() -> pa.Table:
    """The input `transitions`."""
    return pa.table({"from": RATINGS} | dict(zip((*RATINGS, "D"), TRANSITIONS.T, strict=True)))


def flat_curves() -> pa.Table:
    """The input `rating_curves`, with one spread for each rating."""
    return pa.table({"rating": RATINGS, "time": np.ones(len(RATINGS)), "spread": SPREADS})


def given_values(obligor_ids: list[str]) -> pa.Table:
    """The input `rating_values`, with the same prices for each of these obligors."""
    rows: list[dict[str, Any]] = [
        {"obligor_id": obligor_id, "rating": rating, "price": price}
        for obligor_id in obligor_ids
        for rating, price in zip(RATINGS, PRICES, strict=True)
    ]
    return pa.Table.from_pylist(rows)
