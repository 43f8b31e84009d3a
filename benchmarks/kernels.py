"""The recursion's inner loops beside this core's peak arithmetic rate, and the wait for a first compilation.

python -m benchmarks.kernels
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numba
import numpy as np

from benchmarks.timing import best_timed
from riskbatch.kernels.jit.lanes import LANES, lane_rows, splat, total
from riskbatch.kernels.recursion.convolution import MARGIN, convolve, tally_four

REPEATS = 20_000
# Near the middle of `law`: a window of cells, and the taps of one size of loss. The tally is as in `strip`.
CELLS, TAPS, STEP, TALLY_CELLS = 600, 32, 5, 32


@numba.njit
def independent_products(scale: float) -> float:
    """Twelve chains that never wait for each other or for memory."""
    factor, term = splat(scale), splat(1e-9)
    a, b, c, d, e, f = splat(1.0), splat(2.0), splat(3.0), splat(4.0), splat(5.0), splat(6.0)
    g, h, i, j, k, m = splat(7.0), splat(8.0), splat(9.0), splat(10.0), splat(11.0), splat(12.0)
    for _ in range(1000 * REPEATS):
        a, b, c, d = a * factor + term, b * factor + term, c * factor + term, d * factor + term
        e, f, g, h = e * factor + term, f * factor + term, g * factor + term, h * factor + term
        i, j, k, m = i * factor + term, j * factor + term, k * factor + term, m * factor + term
    return total(a + b + c + d + e + f + g + h + i + j + k + m)


@numba.njit
def convolutions(mass: float) -> float:
    """Repeats one convolution, and returns a cell so that the work is not optimised away."""
    source, target, taps = lane_rows(CELLS + 3 * MARGIN), lane_rows(2 * CELLS), lane_rows(TAPS)
    source[:], taps[:] = mass, mass
    shifts = np.arange(TAPS) * STEP
    for _ in range(REPEATS):
        convolve(source, (MARGIN, MARGIN + CELLS, 0), taps, shifts, TAPS, (0, 2 * CELLS), target)
    return target[CELLS // 2, 0]


@numba.njit
def tallies(chance: float) -> float:
    """Repeats the tally of four names, and returns a cell so that the work is not optimised away."""
    law, chances = lane_rows(TALLY_CELLS + 3 * MARGIN), lane_rows(4)
    law[:], chances[:] = 1.0, chance
    for _ in range(100 * REPEATS):
        tally_four(law, (MARGIN, MARGIN + TALLY_CELLS, 0), chances, 0, 4)
    return law[MARGIN, 0]


def rate(loop: Callable[[float], float], argument: float, products: int) -> float:
    """Billions of operations a second, counting a multiply-add as two; the best of five."""
    return 2e-9 * LANES * products / best_timed(lambda: loop(argument), 5)[0]


def first_and_second_run() -> list[float]:
    """The seconds of the starter job with an empty kernel cache, and then with a full one."""
    with tempfile.TemporaryDirectory() as name:
        command, timings = [sys.executable, "-m", "riskbatch"], []
        subprocess.run([*command, "init", name], check=True, capture_output=True)
        for _ in range(2):
            start = time.perf_counter()
            cold = os.environ | {"RISKBATCH_CACHE_DIR": str(Path(name) / "kernels")}
            subprocess.run(
                [*command, "run", f"{name}/job.toml", "--overwrite"], env=cold, check=True, capture_output=True
            )
            timings.append(time.perf_counter() - start)
        return timings


def main() -> None:
    """Prints the rates of the loops, and the times of the starter job."""
    peak = rate(independent_products, 0.5, 12 * 1000 * REPEATS)
    print(f"peak: {peak:.1f} GFLOP/s")
    for name, reached in {
        "convolution": rate(convolutions, 0.01, CELLS * TAPS * REPEATS),
        "tally": rate(tallies, 1e-12, 100 * REPEATS * TALLY_CELLS * 9 // 2),
    }.items():
        print(f"{name}: {reached:.1f} GFLOP/s, {reached / peak:.0%} of the peak")
    print("starter job: {:.1f} s with an empty kernel cache, then {:.1f} s".format(*first_and_second_run()))


if __name__ == "__main__":
    main()
