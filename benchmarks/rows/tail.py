"""`tail`: the time to the same error of the 99.9% shortfall of 10,000 names, beside NumPy. Always in CPU time."""

import math
from collections.abc import Iterator

import numpy as np

from benchmarks import tail
from benchmarks.row import Line, Options, Row, Target

AGREEMENT_IN_ERRORS = 5


def measure(options: Options) -> Iterator[Line]:
    folder, paths, numpy_paths = (
        options.folder,
        options.scaled(tail.PATHS, 2048),
        options.scaled(tail.NUMPY_PATHS, 10_000),
    )
    job = tail.write_job(folder)
    tail.with_riskbatch(job, folder / "warm-up", 2048, 0)
    runs = [tail.with_riskbatch(job, folder / f"seed-{seed}", paths, seed) for seed in range(tail.SEEDS)]
    seconds, shortfalls, errors = np.transpose(runs)
    error, plain_error = math.sqrt(np.mean(errors**2)), tail.plain_error(folder / "seed-0", numpy_paths)
    peer = tail.with_numpy(numpy_paths)
    apart = abs(peer.shortfall - shortfalls.mean()) / plain_error
    note = f"error {error:.2f}, seeds scatter by {shortfalls.std(ddof=1):.2f}; NumPy is {apart:.1f} of its errors away"
    to_our_error = peer.seconds * (plain_error / error) ** 2
    yield Line("tail", float(np.median(seconds)), to_our_error, Target(15_000), note, apart <= AGREEMENT_IN_ERRORS)


ROWS = [Row("tail", "the simulated tail of 10,000 names in 10 sectors, beside NumPy", measure)]
