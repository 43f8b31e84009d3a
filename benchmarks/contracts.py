"""10,000 Black-Scholes double-barrier calls and 10,000 Heston calls on one core, each beside QuantLib.

    python -m benchmarks.contracts [barriers] [heston] [--count 10000]

Every contract has its own market, terms and model parameters, so nothing can be shared. riskbatch's time is the best
of five whole runs, Parquet to Parquet. QuantLib's is its loop over rows in memory, with the fastest of its engines
whose prices all lie within 1e-7 of riskbatch's, on a spot near 100. Its first use installs it under benchmarks/.work.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import riskbatch
from benchmarks.peers import ask
from benchmarks.timing import best_timed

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


def whole_run(workload: str, book: pa.Table, folder: Path) -> tuple[float, pa.Table]:
    book = book.append_column("contract_id", pa.array([f"c{row:08d}" for row in range(len(book))]))
    for name, label in WORKLOADS[workload][0].items():
        book = book.append_column(name, pa.repeat(label, len(book)))
    pq.write_table(book, folder / "contracts.parquet")
    job = {"inputs": {"contracts": str(folder / "contracts.parquet")}}
    riskbatch.run(job, out=folder / "warm-up", workers=0)
    seconds, results = best_timed(lambda: riskbatch.run(job, out=tempfile.mkdtemp(dir=folder), workers=0), 5)
    return seconds, results["prices"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--count", type=int, default=10_000)
    options = parser.parse_args()
    pa.set_cpu_count(1)
    for workload in options.workloads:
        book = numbers(workload, options.count)
        with tempfile.TemporaryDirectory() as name:
            ours, prices = whole_run(workload, book, Path(name))
        print(f"{workload}: {1e3 * ours:.1f} ms, largest price_error {prices['price_error'].to_numpy().max():.0e}")
        accurate = []
        for engine, (seconds, theirs) in ask("quantlib", {"workload": workload, "rows": book.to_pylist()}).items():
            gap = np.abs(theirs - prices["price"].to_numpy()).max()
            print(f"  QuantLib, {engine}: {1e3 * seconds:.0f} ms, prices differ by {gap:.0e}")
            accurate += [(seconds, engine)] * bool(gap <= ACCURACY)
        print(f"  {min(accurate)[0] / ours:.1f}x beside {min(accurate)[1]}" if accurate else "  no engine agrees")


if __name__ == "__main__":
    main()
