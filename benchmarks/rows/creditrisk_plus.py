"""`crplus`: 100,000 names on 10 gamma factors, with contributions, beside a bare NumPy FFT of the totals alone."""

from collections.abc import Iterator

import numpy as np

from benchmarks import books
from benchmarks.row import Line, Options, Row, Target
from benchmarks.sides import run_here
from benchmarks.timing import best_timed
from riskbatch.arrays import Floats, Integers

NAMES, FACTORS = 100_000, 10
VARIANCES = np.linspace(0.3, 1.2, FACTORS)
LEVELS = np.array([0.95, 0.99, 0.999])
CELLS, DEVIATIONS = 2**16, 25
"""The bare lattice, and its length beyond the mean. It is fixed, and nothing checks it."""
AGREEMENT = 1e-3


def bare_totals(loss: Floats, pd: Floats, factor: Integers) -> Floats:
    """By measure and level, the values at risk and the shortfalls."""
    means = np.bincount(factor, pd * loss)
    step = (means.sum() + DEVIATIONS * np.sqrt(pd @ loss**2 + VARIANCES @ means**2)) / CELLS
    upper, below = np.modf(loss / step)
    cells, size = factor * CELLS + below.astype(np.int64), FACTORS * CELLS
    rates = (np.bincount(cells, pd * (1 - upper), size) + np.bincount(cells + 1, pd * upper, size)).reshape(FACTORS, -1)
    exponents = np.fft.rfft(rates) - rates.sum(axis=1, keepdims=True)
    law = np.fft.irfft(np.exp(-(np.log(1 - VARIANCES[:, None] * exponents) / VARIANCES[:, None]).sum(axis=0)))
    quantiles = np.searchsorted(np.cumsum(law), LEVELS)
    excess = (np.arange(CELLS) - quantiles[:, None]).clip(0) @ law
    return step * np.array([quantiles, quantiles + excess / (1 - LEVELS)])


def measure(options: Options) -> Iterator[Line]:
    """The line of a whole run beside the bare FFT."""
    columns, factor = books.ordinary_names(NAMES), np.arange(NAMES) % FACTORS
    labels = np.array([f"f{number}" for number in range(FACTORS)])
    variances = options.folder / "variances.csv"
    variances.write_text("factor,variance\n" + "".join(map("{},{}\n".format, labels, VARIANCES)))
    book = books.write_portfolio(options.folder / "book.parquet", columns | {"sector": labels[factor]})
    job = {
        "inputs": {"obligors": book, "factor_variances": str(variances)},
        "dependence": {"copula": "creditrisk_plus", "factor_columns": ["sector"]},
        "measures": {"contributions": True},
    }
    run_here(job, options, 1)
    ours, loss = run_here(job, options, 5), columns["exposure"] * columns["lgd"]
    seconds, totals = best_timed(lambda: bare_totals(loss, columns["pd"], factor), 5, options.clock)
    found = np.array([ours.results["risk"][name].to_numpy() for name in ("value_at_risk", "expected_shortfall")])
    gap = np.abs(found / totals - 1).max()
    note = f"VaR and shortfall are within {gap:.0e} of the bare FFT's, which has {CELLS:,} cells"
    yield Line("crplus", ours.seconds, seconds, Target(10, at_most=True, tuned=4), note, gap <= AGREEMENT)


ROWS = [Row("crplus", "CreditRisk+ with contributions on 100,000 names, beside a bare FFT of the totals", measure)]
