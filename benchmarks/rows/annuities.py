"""`annuities`: 1,000 monthly annuities due in 1 to 10 years, over five years, beside the same loans as bullets."""

from collections.abc import Iterator

import numpy as np

from benchmarks import books
from benchmarks.row import Line, Options, Row, Target
from benchmarks.sides import Job, run_here
from riskbatch.arrays import Floats

LOANS, YEARS, MONTHS_A_YEAR = 1000, 5, 12
AGREEMENT = 1e-9


def loans() -> dict[str, Floats]:
    """The columns of the seeded loans, without their amortisation."""
    random = np.random.default_rng(1)
    return books.ordinary_names(LOANS) | {
        "maturity": random.integers(MONTHS_A_YEAR, 10 * MONTHS_A_YEAR + 1, LOANS) / MONTHS_A_YEAR,
        "interest_rate": random.uniform(0.02, 0.09, LOANS).round(4),
        "payments_per_year": np.full(LOANS, MONTHS_A_YEAR),
    }


def job_for(amortisation: str, options: Options) -> Job:
    """The job in which all loans have this amortisation."""
    columns = loans() | {"amortisation": [amortisation] * LOANS}
    return {
        "inputs": {"obligors": books.write_portfolio(options.folder / f"{amortisation}.parquet", columns)},
        "market": {"date": "2026-03-20"},
        "horizon": {"years": YEARS},
        "dependence": books.GAUSSIAN,
    }


def expected_loss() -> float:
    """Of the annuities, month by month: the chance of default in the month times the balance owed in it."""
    book, paid = loans(), np.arange(YEARS * MONTHS_A_YEAR)[:, None]
    payments, discount = np.round(book["maturity"] * MONTHS_A_YEAR), 1 / (1 + book["interest_rate"] / MONTHS_A_YEAR)
    owed = (1 - discount ** np.maximum(payments - paid, 0)) / (1 - discount**payments)
    survival = (1 - book["pd"]) ** (1 / MONTHS_A_YEAR)
    return float((survival**paid * (1 - survival) * owed * book["exposure"] * book["lgd"]).sum())


def measure(options: Options) -> Iterator[Line]:
    """The line of the annuities beside the bullets."""
    jobs = [job_for(amortisation, options) for amortisation in ("annuity", "bullet")]
    for job in jobs:
        run_here(job, options, 1)
    annuities, bullets = (run_here(job, options, 5) for job in jobs)
    gap = abs(annuities.results["summary"]["expected_loss"][-1].as_py() / expected_loss() - 1)
    repaid, whole = (run.results["risk"]["expected_shortfall"][-1].as_py() for run in (annuities, bullets))
    note = (
        f"the expected loss is {gap:.0e} from a plain sum; the 99.9% shortfall is {repaid / whole:.0%} of the bullets'"
    )
    agrees = gap <= AGREEMENT and repaid < whole
    yield Line("annuities", annuities.seconds, bullets.seconds, Target(4, at_most=True, tuned=2), note, agrees)


ROWS = [Row("annuities", "1,000 monthly annuities, beside the same loans as bullets", measure)]
