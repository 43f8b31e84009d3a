"""`two_factor_sv` without time steps: Hermite polynomials in the factors, exact in log value, Laplace in time."""

import numpy as np
from scipy.linalg import expm, schur
from scipy.special import comb, eval_hermitenorm, factorial

ABSCISSA, TERMS, AVERAGED = 16.0, 20, 9


def factor(size, time, reversion, dispersion, start):
    """exp(factor), the generator, d/dy times the factor's volatility, and the basis at the start.

    The basis is orthonormal under a normal law as wide as the factor's at `time`.
    """
    degrees, centre = np.arange(size), start * np.exp(-reversion * time / 2)
    width = dispersion * np.sqrt(-np.expm1(-2 * reversion * time)) or 1.0
    lowering = np.diag(np.sqrt(degrees[1:]), 1)
    place, slope = centre * np.eye(size) + width * (lowering + lowering.T), lowering / width
    at_start = eval_hermitenorm(degrees, (start - centre) / width) / np.sqrt(factorial(degrees))
    generator = reversion * (dispersion**2 * slope - place) @ slope
    return expm(place), generator, dispersion * np.sqrt(2 * reversion) * slope, at_start


def default_probability(row, time, sizes=(20, 1)):
    fast = factor(sizes[0], time, row["vol_reversion"], row["vol_dispersion"], row["vol_start"] - row["vol_level"])
    slow = factor(sizes[1], time, *(row.get(f"slow_vol_{name}", 0.0) for name in ("reversion", "dispersion", "start")))
    first, second, size = np.eye(sizes[0]), np.eye(sizes[1]), sizes[0] * sizes[1]
    volatility, one = np.exp(row["vol_level"]) * np.kron(fast[0], slow[0]), np.eye(size)
    generator = np.kron(fast[1], second) + np.kron(first, slow[1])
    generator = generator + row.get("vol_factor_correlation", 0) * np.kron(fast[2], slow[2])
    leverage = row.get("vol_correlation", 0) * np.kron(fast[2], second)
    leverage = leverage + row.get("slow_vol_correlation", 0) * np.kron(first, slow[2])
    inverse = np.linalg.inv(volatility @ volatility / 2)
    slope = one - inverse @ (row["drift"] * one + volatility @ leverage)
    distance = np.log(row["asset_value"] / row["default_barrier"])

    def transform(s):
        """The solutions that fall with the distance span an invariant subspace of the first-order system."""
        system = np.block([[0 * one, one], [inverse @ (s * one - generator), slope]])
        triangle, basis, _ = schur(system, "complex", sort="lhp")
        basis, decay = basis[:size, :size], expm(distance * triangle[:size, :size])
        return np.kron(fast[3], slow[3]) @ basis @ decay @ np.linalg.solve(basis, one[0]) / s

    terms = [(-1) ** n * transform((ABSCISSA / 2 + 1j * np.pi * n) / time).real for n in range(TERMS)]
    sums = np.cumsum(terms) - terms[0] / 2
    return np.exp(ABSCISSA / 2) / time * sums[-AVERAGED - 1 :] @ comb(AVERAGED, np.arange(AVERAGED + 1)) / 2**AVERAGED
