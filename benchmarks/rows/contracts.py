"""10,000 Black-Scholes double-barrier calls and 10,000 Heston calls on one core, each beside QuantLib.

Every contract has its own market, terms and model parameters, so nothing can be shared. riskbatch's time is the best
of five whole runs, Parquet to Parquet. QuantLib's is its loop over rows in memory, with the fastest of its engines
whose prices all lie within 1e-7 of riskbatch's, on a spot near 100.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.peers.environments import ask
from benchmarks.row import Line, Options, Row
from benchmarks.sides import run_here

ACCURACY = 1e-7
MARKET = {"spot": (95, 105), "strike": (85, 115), "rate": (0, 0.06), "dividend_yield": (0, 0.03)}
WORKLOADS = {
    "barriers": (
        {"contract": "barrier_call", "model": "black_scholes"},
        {"volatility": (0.1, 0.4), "lower_barrier": (55, 85), "upper_barrier": (115, 160)},
    ),
    "heston": (
        {"contract": "call", "model": "heston"},
        {
            "clock_start": (0.01, 0.1),
            "clock_level": (0.02, 0.1),
            "clock_reversion": (0.5, 4),
            "clock_volatility": (0.2, 0.9),
            "vol_correlation": (-0.9, 0),
        },
    ),
}


def numbers(workload: str, count: int) -> pa.Table:
    """Uniform in their ranges, with maturities from a month to three years."""
    random = np.random.default_rng(8)
    columns = {name: random.uniform(*ends, count) for name, ends in (MARKET | WORKLOADS[workload][1]).items()}
    return pa.table(columns | {"maturity": random.integers(30, 3 * 365, count) / 365})


def whole_run(workload: str, book: pa.Table, options: Options) -> tuple[float, pa.Table]:
    """The seconds of a warm run of these contracts, and its table `prices`."""
    book = book.append_column("contract_id", pa.array([f"c{row:08d}" for row in range(len(book))]))
    for name, label in WORKLOADS[workload][0].items():
        book = book.append_column(name, pa.repeat(label, len(book)))
    pq.write_table(book, options.folder / "contracts.parquet")
    job = {"inputs": {"contracts": str(options.folder / "contracts.parquet")}}
    run_here(job, options, 1)
    seconds, results = run_here(job, options, 5)
    return seconds, results["prices"]


def measure(workload: str, options: Options) -> Iterator[Line]:
    """The workload's line, beside the fastest of QuantLib's engines that is accurate enough."""
    book = numbers(workload, options.scaled(10_000))
    ours, prices = whole_run(workload, book, options)
    engines = []
    for engine, (seconds, theirs) in ask("quantlib", {"workload": workload, "rows": book.to_pylist()}).items():
        gap = np.abs(theirs - prices["price"].to_numpy()).max()
        engines.append((not gap <= ACCURACY, seconds, f"prices differ by {gap:.0e} from QuantLib's {engine}"))
    differs, seconds, note = min(engines)
    yield Line(workload, ours, seconds, None, note, not differs)


ROWS = [
    Row("barriers", "10,000 double-barrier calls, beside QuantLib", partial(measure, "barriers")),
    Row("heston", "10,000 Heston calls, beside QuantLib", partial(measure, "heston")),
]
