"""The FFT against plain recursions and closed forms, and how well the errors of rounded lattices cover."""

import numpy as np
import pytest
from scipy import stats

from riskbatch.portfolio.creditrisk_plus.losses import Losses, Part
from riskbatch.portfolio.creditrisk_plus.shares import tail_shares
from riskbatch.portfolio.creditrisk_plus.tails import TailSearch

LEVELS = np.array([0.5, 0.9, 0.99, 0.999, 0.99999])


def figures(losses, levels, unit, tolerance=None):
    """Values and errors by measure and level, and the same of the shares by name."""
    search = TailSearch(losses, 0.0, unit, tolerance)
    totals, shares = np.zeros((2, 2, len(levels))), np.zeros((2, 2, len(levels), losses.names))
    for tail in search.tails(levels):
        totals[:, :, tail.places] = [tail.fine.value_at_risk, tail.fine.expected_shortfall], tail.errors
        shares[:, :, tail.places] = tail_shares(tail)
    assert search.missed_tolerance is None
    return totals, shares


def panjer(part, size, shape_added=0):
    """The law of one part. A default that is known to have happened adds 1 to the shape of its factor."""
    rates, law = np.bincount(part.amounts.astype(int), part.rates, size), np.zeros(size)
    total, variance = rates.sum(), part.variance
    law[0] = (1 + variance * total) ** (-1 / variance - shape_added) if variance else np.exp(-total)
    for cell in range(1, size):
        weights = variance + (1 + variance * (shape_added - 1)) * np.arange(1, cell + 1) / cell
        law[cell] = (weights * rates[1 : cell + 1]) @ law[cell - 1 :: -1] / (1 + variance * total)
    return law


def plain_law(losses, size, given=None):
    law = np.eye(1, size)[0]
    for part in losses.parts:
        law = np.convolve(law, panjer(part, size, part is given))[:size]
    return law


def random_losses(random, amounts, rates, variances):
    weights, names = random.dirichlet(np.full(len(variances), 0.5), len(amounts)), np.arange(len(amounts))
    return Losses([Part(v, names, rates * w, amounts) for v, w in zip(variances, weights.T, strict=True)], len(names))


@pytest.mark.parametrize("seed", range(3))
def test_totals_and_shares_agree_with_panjers_recursion_far_into_the_tail(seed):
    random, levels, size = np.random.default_rng(seed), np.append(LEVELS, [1 - 1e-8, 1 - 1e-9]), 2500
    losses = random_losses(random, random.integers(1, 15, 30) * 1.0, random.uniform(0, 0.2, 30), [0, 0.3, 2.0])
    (totals, errors), (shares, _) = figures(losses, levels, 1.0)
    law, values = plain_law(losses, size), np.arange(size)
    given = [plain_law(losses, size, part) for part in losses.parts]
    for at, level in enumerate(levels):
        quantile = int(np.argmax(np.cumsum(law[::-1])[::-1][1:] <= 1 - level))
        shortfall = quantile + (values - quantile).clip(0) @ law / (1 - level)
        assert totals[0, at] == quantile
        assert abs(totals[1, at] - shortfall) <= errors[1, at] <= 1e-5 * shortfall
        in_tail = (values > quantile) + (values == quantile) * (1 - level - law[quantile + 1 :].sum()) / law[quantile]
        for found, payoff in zip(
            shares[:, at], [(values == quantile) / law[quantile], in_tail / (1 - level)], strict=True
        ):
            plain = sum(
                part.rates
                * part.amounts
                * [own[: size - amount] @ payoff[amount:] for amount in part.amounts.astype(int)]
                for part, own in zip(losses.parts, given, strict=True)
            )
            np.testing.assert_allclose(found, plain, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(("rate", "variance"), [(1e7, 0.0), (1e7, 1e-12), (3000.0, 0.01), (0.5, 200.0), (1e9, 0.3)])
def test_equal_names_give_the_poisson_and_negative_binomial_laws(rate, variance):
    losses = Losses([Part(variance, np.arange(1), np.array([rate]), np.ones(1))], 1)
    law = stats.nbinom(1 / variance, 1 / (1 + variance * rate)) if variance > 1e-9 else stats.poisson(rate)
    levels = np.append(LEVELS, 1 - 1e-9)
    (totals, errors), _ = figures(losses, levels, 1.0)
    quantiles = law.ppf(levels)
    if variance < 1e-9:  # SciPy's own sums stop too early this far out
        counts = np.arange(rate + 40_000, rate - 1000, -1)
        quantiles = counts[np.searchsorted(np.cumsum(law.pmf(counts)), 1 - levels)]
    assert (np.abs(totals[0] - quantiles) <= errors[0] + (variance == 1e-12)).all()


def awkward_losses(seed):
    """Whole amounts, so that the exact lattice can judge the rounded ones."""
    random = np.random.default_rng(seed)
    names = [3, 12, 100, 1000][seed % 4]
    amounts, rates = np.exp(random.normal(0, random.uniform(0.3, 2), names)), np.exp(random.normal(-4.2, 1.1, names))
    if seed % 3 == 0:  # a safe giant
        amounts[0], rates[0] = amounts.sum() * random.uniform(0.3, 5), 10 ** random.uniform(-7, -3)
    if seed % 5 == 0:  # round lots
        amounts = np.ceil(amounts * 2)
    variances = [[0.0], [0.5], [0.0, 0.2, 1.5], [8.0, 0.1]][seed // 4 % 4]
    span = random_losses(np.random.default_rng(seed), amounts, rates, variances).span(0.0, 1e-14)
    return random_losses(np.random.default_rng(seed), np.ceil(amounts * 3e5 / span.high), rates, variances)


def coverage(seeds):
    """The rounded figures' distances from the exact ones, in errors: of the totals, and of the shortfall's shares."""
    of_totals, of_shares = [], []
    for losses in map(awkward_losses, seeds):
        (exact, noise), (exact_shares, _) = figures(losses, LEVELS, 1.0)
        (totals, errors), (shares, share_errors) = figures(losses, LEVELS, 0.0)
        is_open = exact[0] > 0
        assert (errors <= 1e-3 * totals).all()
        np.testing.assert_allclose(shares.sum(axis=-1), totals, rtol=1e-9)
        of_totals.append(np.abs(totals - exact)[:, is_open] / (errors + noise)[:, is_open])
        of_shares.append(np.abs(shares - exact_shares)[1, is_open] / share_errors[1, is_open].clip(1e-12))
    return np.concatenate(of_totals, axis=None), np.concatenate(of_shares, axis=None)


def test_the_errors_of_rounded_lattices_cover():
    of_totals, of_shares = coverage(range(16))
    assert of_totals.max() <= 1
    assert np.mean(of_shares <= 1) >= 0.99
