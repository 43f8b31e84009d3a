"""Loans that repay, against every outcome of a small book, taken from the loans' own accounts."""

import functools
import tracemalloc

import numpy as np
import pyarrow as pa
import pytest
from scipy import stats

from tests.portfolio.book.accounts import TODAY, by_obligor, maturity, owed, period_ends, random_loans, table_of
from tests.portfolio.enumeration import GENERATORS
from tests.portfolio.simulation.running import GAUSSIAN, column, errors_apart, run, simulation

DATES, LEVEL = [1.0, 2.0, 3.0], 0.97
SETTINGS = {
    "market": {"date": TODAY},
    "horizon": {"years": 3, "step": 1},
    "measures": {"levels": [LEVEL], "contributions": True},
    "output": {"distributions": "all"},
}
HAZARDS = [{"model": "hazard", "hazard_rate": rate, "prepay_rate": 0.05} for rate in (0.1, 0.03, 0.06)]
FIRM = {"default_barrier": 100.0, "volatility": 0.3}
FIRMS = [FIRM | {"model": "black_cox", "asset_value": value, "drift": 0.045} for value in (150.0, 260.0, 200.0)]
FALLING = [FIRM | {"model": "merton", "asset_value": value, "drift": 0.345} for value in (105.0, 120.0, 130.0)]
CASES = {
    "gaussian": (HAZARDS, GAUSSIAN | {"correlation": 0.5}),
    "student_t": (HAZARDS, {"copula": "student_t", "correlation": 0.4, "degrees_of_freedom": 3}),
    "clayton": (HAZARDS, {"copula": "clayton", "theta": 1.0}),
    "rotated gumbel": (HAZARDS, {"copula": "gumbel", "theta": 1.5, "rotated": True}),
    "independent": (HAZARDS, {"copula": "independent"}),
    "structural": (FIRMS, {"copula": "structural", "correlation": 0.0}),
    "falling curves": (FALLING, GAUSSIAN),
}


def exit_chances(loan, times):
    if loan["model"] == "hazard":
        total = loan["hazard_rate"] + loan["prepay_rate"]
        return np.outer([loan["hazard_rate"], loan["prepay_rate"]], -np.expm1(-total * times) / total)
    drift = loan["drift"] - loan["volatility"] ** 2 / 2
    below = stats.norm.cdf((np.log(100 / loan["asset_value"]) - drift * times) / (0.3 * np.sqrt(times)))
    return np.array([below * (2 if loan["model"] == "black_cox" else 1), 0 * times])


def outcomes(loans, date, schedules):
    """An obligor's cuts of its uniform, and by outcome its loss, its notional and the deviation of its loss."""
    ends = np.array(period_ends(loans, date, schedules))
    default, prepay = exit_chances(loans[0], ends)
    cuts = np.append(np.minimum.accumulate(default[::-1])[::-1], [1 - prepay[-1], 1.0])
    _, loss, std = np.transpose([owed(loans, end, schedules) for end in ends])
    alive = owed(loans, date, schedules)[0] if date <= max(map(maturity, loans)) + 1e-9 else 0.0
    return cuts, np.append(loss, [0, 0]), np.append(loss, [alive, 0]), np.append(std, [0, 0])


def given_factors(dependence, cuts):
    """The nodes' weights, and the probability of each outcome by node."""
    factor, scale, law = np.linspace(-7, 7, 71), np.ones(1), stats.norm
    weights = stats.norm.pdf(factor)
    if freedom := dependence.get("degrees_of_freedom"):
        variance = np.geomspace(1e-7, 25, 60)
        weights = np.outer(stats.gamma.pdf(variance, freedom / 2, scale=2 / freedom) * variance, weights).ravel()
        factor, scale, law = np.tile(factor, 60), np.sqrt(variance).repeat(71), stats.t(freedom)
    correlation = dependence.get("correlation", 0.0)
    scores = (scale[:, None] * law.ppf(cuts) - np.sqrt(correlation) * factor[:, None]) / np.sqrt(1 - correlation)
    return weights / weights.sum(), np.diff(stats.norm.cdf(scores), axis=1, prepend=0)


def joint_law(dependence, cuts):
    if dependence["copula"] not in GENERATORS:
        weights, chances = zip(*(given_factors(dependence, own) for own in cuts), strict=True)
        return np.einsum("n,ni,nj,nk->ijk", weights[0], *chances, optimize=True)
    generator, inverse = GENERATORS[dependence["copula"]](dependence["theta"])
    edges = [np.append(0, own) for own in cuts]
    with np.errstate(divide="ignore"):
        table = generator(sum(np.ix_(*(inverse(1 - own if dependence.get("rotated") else own) for own in edges))))
    return np.abs(functools.reduce(lambda cells, axis: np.diff(cells, axis=axis), range(3), table))


def in_tail(amount, law):
    """Each outcome's weight in the mean beyond the level."""
    order = np.argsort(-amount.ravel(), kind="stable")
    quantile = amount.ravel()[order[np.searchsorted(law.ravel()[order].cumsum(), 1 - LEVEL)]]
    beyond, tied = amount > quantile + 1e-9, np.abs(amount - quantile) <= 1e-9
    return law * (beyond + tied * (1 - LEVEL - law[beyond].sum()) / law[tied].sum()) / (1 - LEVEL)


def simulated(loans, schedules, dependence, **settings):
    inputs = {"schedules": table_of(schedules)} if schedules else {}
    return run(table_of(loans), dependence, inputs=inputs, method=simulation(), **SETTINGS | settings)


@pytest.mark.parametrize("name", CASES)
def test_small_books_match_every_outcome(name):
    curves, dependence = CASES[name]
    loans, schedules = random_loans(3, curves)
    results, stds, shortfalls = simulated(loans, schedules, dependence), [], []
    for date in DATES:
        cuts, losses, notionals, _ = zip(*(outcomes(own, date, schedules) for own in by_obligor(loans)), strict=True)
        law, loss, notional = joint_law(dependence, cuts), sum(np.ix_(*losses)), sum(np.ix_(*notionals))
        stds.append(np.sqrt((law * loss**2).sum() - (law * loss).sum() ** 2))
        shortfalls.append((in_tail(loss, law) * loss).sum())
        rows = column(results, "notional_distribution", "time") == date
        values, chances = (column(results, "notional_distribution", key)[rows] for key in ("notional", "probability"))
        for amount in np.linspace(0.013, 0.987, 7) * notional.max():
            assert chances[values <= amount].sum() == pytest.approx(law[notional <= amount].sum(), abs=0.015)
    assert errors_apart(results, "summary", "loss_std", stds).max() < 4
    assert errors_apart(results, "risk", "expected_shortfall", shortfalls).max() < 4
    shares = [(in_tail(loss, law) * own).sum() for own in np.ix_(*losses)]
    assert errors_apart(results, "contributions", "expected_shortfall", shares).max() < 4
    covariances = np.array([(law * own * (loss - (law * loss).sum())).sum() for own in np.ix_(*losses)])
    assert errors_apart(results, "contributions", "loss_std", covariances / stds[-1]).max() < 4


@pytest.mark.parametrize("curves", [HAZARDS, FALLING])
@pytest.mark.parametrize("lgd_std", [0.0, 0.35])
def test_counts_and_random_lgd_have_the_exact_variance(curves, lgd_std):
    counts = [3, 12, 500]
    loans, schedules = random_loans(3, [curve | {"count": n} for curve, n in zip(curves, counts, strict=True)])
    loans, expected = [loan | {"lgd_std": lgd_std} for loan in loans], []
    for date in DATES:
        means, variances = 0.0, 0.0
        for own, count in zip(by_obligor(loans), counts, strict=True):
            cuts, loss, _, std = outcomes(own, date, schedules)
            weights, chances = given_factors(GAUSSIAN | {"correlation": 0.01}, cuts)
            means += count * chances @ loss
            variances += count * (chances @ (loss**2 + std**2) - (chances @ loss) ** 2)
        expected.append(np.sqrt(weights @ (variances + means**2) - (weights @ means) ** 2))
    results = simulated(loans, schedules, GAUSSIAN | {"correlation": 0.01})
    assert errors_apart(results, "summary", "loss_std", expected).max() < 4


def mortgages(names, payments_per_year):
    stream = np.random.default_rng(0)
    terms = {"amortisation": "annuity", "interest_rate": 0.04, "payments_per_year": payments_per_year, "lgd": 0.3}
    return {name: [value] * names for name, value in terms.items()} | {
        "obligor_id": [f"n{number}" for number in range(names)],
        "exposure": stream.lognormal(12, 1, names).round(2),
        "pd": stream.uniform(0.001, 0.01, names),
        "maturity": stream.uniform(3, 30, names),
    }


def test_a_book_that_is_screened_has_the_exact_mean():
    tranches = pa.table({"tranche_id": ["all"], "attachment": [0.0], "detachment": [1.0]})
    settings = SETTINGS | {"method": simulation(4096), "inputs": {"tranches": tranches}}
    results = run(mortgages(4000, 12), GAUSSIAN | {"correlation": 0.02}, quiet=False, **settings)
    rows = column(results, "loss_distribution", "time") == 3
    mean = (
        column(results, "loss_distribution", "loss")[rows] @ column(results, "loss_distribution", "probability")[rows]
    )
    assert mean == pytest.approx(column(results, "summary", "expected_loss")[-1], rel=0.02)


def test_memory_does_not_grow_with_the_payments():
    def peak(payments_per_year):
        obligors = mortgages(20_000, payments_per_year)
        tracemalloc.start()
        run(obligors, GAUSSIAN, method=simulation(32), market={"date": TODAY}, horizon={"years": 25, "step": 25})
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    peak(1)
    assert peak(12) < 1.1 * peak(1)
