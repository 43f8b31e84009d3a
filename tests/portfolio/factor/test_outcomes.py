"""Names with many outcomes, of either sign, against the enumeration of all their combinations."""

import numpy as np
import pytest

from tests.portfolio.enumeration import shortfall, tail_weights
from tests.portfolio.factor.plain_outcomes import PlainSource, enumerated, figures_of, plain_book
from tests.portfolio.factor.test_small_books import CUTS, SAMPLERS

LEVELS = [0.05, 0.9, 0.999]
COUNT = np.array([1.0, 3.0, 1.0, 1.0])


def draw_source(rng, amounts, signed, count=COUNT):
    cuts, losses, notionals, middles = [], [], [], []
    for name in range(len(count)):
        below, above = rng.integers(1, 4), rng.integers(0, 2 + signed)
        shares = rng.permutation(np.geomspace(1, 0.02, below + above)) * rng.uniform(0.01, 0.2)
        cuts.append(np.cumsum(np.insert(shares, below, 1 - shares.sum()))[:-1])
        size = 1.0 if amounts == "whole" else rng.lognormal(8, 1 if amounts == "cents" else 3)
        loss, notional = size * (rng.integers if amounts == "whole" else rng.uniform)(1, 9, (2, below + above + 1))
        loss[below:] = -loss[below:] if signed else 0
        loss[below] *= name == 0
        losses.append(loss), notionals.append(notional + np.abs(loss)), middles.append(below)
    return PlainSource(cuts, losses, notionals, middles, count)


def assert_within_error(estimate, expected, rounding):
    assert np.all(np.abs(estimate.value - expected) <= estimate.error + rounding), (estimate, expected)


@pytest.mark.parametrize("amounts", ["whole", "cents", "lopsided"])
@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("name", [*SAMPLERS, "independent", "comonotone"])
def test_figures_match_the_enumeration(name, signed, amounts):
    rng = np.random.default_rng([signed, len(name), len(amounts)])
    source, correlation = draw_source(rng, amounts, signed), rng.uniform(0, 0.7, len(COUNT))
    dependence = {"copula": name, **SAMPLERS.get(name, lambda rng: {})(rng)}
    if name == "comonotone":
        dependence, correlation = {"copula": "gaussian"}, np.ones(len(COUNT))
    elif name not in ("gaussian", "student_t", "double_t", "independent"):
        dependence["rotated"] = bool(rng.integers(2))
    book = plain_book(source, dependence, correlation)
    figures = figures_of(book, LEVELS, CUTS)
    assert not figures.warnings

    chances, own, notionals = enumerated(source, dependence, correlation)
    loss, notional, total = own.sum(axis=1), notionals.sum(axis=1), book.total_exposure
    noise, tolerance = 1e-9 * total, 1e-5 if amounts == "whole" else 1e-3
    std = np.sqrt(chances @ (loss - chances @ loss) ** 2)
    quantiles, tails = zip(*(tail_weights(loss, chances, level) for level in LEVELS), strict=True)
    assert_within_error(figures.loss_std, std, noise)
    assert_within_error(figures.value_at_risk, quantiles, noise)
    assert_within_error(figures.expected_shortfall, [shortfall(loss, chances, level) for level in LEVELS], noise)
    for estimate in (figures.value_at_risk, figures.expected_shortfall):
        assert np.all(estimate.error <= 1.01 * tolerance * np.maximum(np.abs(estimate.value), signed * std))

    lost, kept = (chances @ (np.clip(x[:, None] / total, CUTS[:-1], CUTS[1:]) - CUTS[:-1]) for x in (loss, notional))
    assert_within_error(figures.lost, lost / np.diff(CUTS), 1e-9)
    assert_within_error(figures.left, np.maximum(kept - lost, 0) / np.diff(CUTS), 1e-9)
    for law, values in ((figures.loss[0], loss), (figures.notional[0], notional)):
        assert law.probabilities.min() > 0 and np.all(np.diff(law.values) > 0)
        assert values.min() - noise <= law.values[0] <= law.values[-1] <= values.max() + noise
        np.testing.assert_allclose(
            [law.probabilities.sum(), law.mean() / total], [1, chances @ values / total], atol=1e-7
        )

    shares = figures.contributions
    np.testing.assert_allclose(shares.expected_loss.value, chances @ own, atol=noise)
    for column in ("value_at_risk", "expected_shortfall"):
        np.testing.assert_allclose(
            getattr(shares, column).value.sum(axis=1), getattr(figures, column).value[0], atol=noise
        )
    expected = np.array([(chances * tail) @ own / (1 - level) for tail, level in zip(tails, LEVELS, strict=True)])
    allowed = tolerance * np.maximum(np.abs(figures.expected_shortfall.value.T), std)
    assert np.all(np.abs(shares.expected_shortfall.value - expected) <= allowed)
    assert_within_error(shares.loss_std, (chances * (loss - chances @ loss)) @ own / std, noise)
    if amounts == "whole":
        at = [chances * np.isclose(loss, quantile) for quantile in quantiles]
        assert_within_error(shares.value_at_risk, [weights @ own / weights.sum() for weights in at], 10 * noise)
