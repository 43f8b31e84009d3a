import math

import numpy as np
import pytest

from riskbatch import InputError
from riskbatch.errors import AccuracyWarning
from riskbatch.insurance import ruin_probability
from riskbatch.insurance.ruin.claims import Empirical, Gamma, GeneralizedPareto, Lognormal
from riskbatch.insurance.ruin.lattice import refined_ruin
from riskbatch.insurance.ruin.process import RiskProcess
from riskbatch.insurance.ruin.solvers import DiffusionRuin, ExactRuin
from riskbatch.models import exit_curves
from tests.insurance.twins import exponential_ruin, whole_ruin

PLAIN = {"initial_reserve": 10, "premium_rate": 1.1, "claim_rate": 1}
EXPONENTIAL = PLAIN | {"claim_distribution": "exponential", "claim_mean": 1}


def empirical(amounts, premiums, count, time=1.0):
    return ExactRuin(RiskProcess(premiums, count, Empirical(np.array(amounts, dtype=float))), time)


@pytest.mark.parametrize("seed", range(8))
def test_exponential_claims_match_the_closed_form_within_the_stated_error(seed):
    rng = np.random.default_rng(seed)
    count = 10 ** rng.uniform(-4, 2)
    premiums, reserve = count * rng.uniform(0.6, 2), rng.uniform(0, 5) * (1 + math.sqrt(count))
    value, error = ExactRuin(RiskProcess(premiums, count, Gamma(1.0, 1.0)), 1.0)(reserve)
    assert abs(value - exponential_ruin(reserve, premiums, count)) <= error < 1e-8


@pytest.mark.parametrize("amounts", [[1], [2, 3], [1, 1, 1, 17]])
@pytest.mark.parametrize(
    ("reserve", "income", "count"), [(0, 5, 3), (3, 7, 2.5), (2.4, 0.3, 0.1), (2.4, 0.7, 4), (17, 61.7, 20)]
)
def test_whole_claims_match_a_recursion_in_any_money_unit(amounts, reserve, income, count):
    value, error = empirical(np.array(amounts) * 1234.56, income * 1234.56, count)(reserve * 1234.56)
    assert abs(value - whole_ruin(amounts, reserve, income, count)) <= error < 1e-9


@pytest.mark.parametrize("reserve", [0.5, 1.0, 3.7])
def test_a_single_amount_matches_erlangs_formula_for_ever(reserve):
    terms = [
        (0.8 * (claims - reserve)) ** claims / math.factorial(claims) * math.exp(0.8 * (reserve - claims))
        for claims in range(int(reserve) + 1)
    ]
    assert empirical([1], 1.0, 0.8, math.inf)(reserve).value == pytest.approx(1 - 0.2 * sum(terms), abs=1e-10)


@pytest.mark.parametrize("reserve", [2.0, 3.0, 7.4])
def test_amounts_without_a_common_unit_are_within_the_stated_error(reserve):
    value, error = empirical([2, 3 + 1e-8 * math.pi], 11.3, 4.0)(reserve)
    assert abs(value - whole_ruin([2, 3], reserve, 11.3, 4.0)) <= error < 2e-4


def test_almost_constant_claims_keep_the_ripple_that_inversion_smooths_away():
    value, error = ExactRuin(RiskProcess(200.0, 200.0, Gamma(1.0, 1e-6)), 1.0)(20.0)
    assert abs(value - whole_ruin([1], 20, 200, 200)) <= error + 1e-6 < 1e-4


@pytest.mark.parametrize("time", [2.0, math.inf])
@pytest.mark.parametrize(
    "law", [Lognormal(1.0, 4.0), Gamma(1.0, 0.3), GeneralizedPareto(-1.5, 2.0, 0.2), GeneralizedPareto(0.8, 0.1, 0.5)]
)
def test_inversion_and_lattice_agree(law, time):
    process = RiskProcess(6.0, 5.0, law)
    assert ExactRuin(process, time)(7.3).value == pytest.approx(refined_ruin(process, 7.3, time, 0.01).value, abs=3e-7)


@pytest.mark.parametrize(("income", "reserve"), [(1e8 + 1e4, 2e4), (1e8 - 1e6, 1e6 + 1e4)])
def test_very_many_claims_approach_the_diffusion(income, reserve):
    process = RiskProcess(income, 1e8, Gamma(1.0, 1.0))
    assert ExactRuin(process, 1.0)(reserve).value == pytest.approx(DiffusionRuin(process, 1.0)(reserve).value, rel=1e-3)


def test_the_notebook_function_gives_reserves_by_dates():
    found = ruin_probability([10, 100, math.inf], **EXPONENTIAL | {"initial_reserve": [10, 0]})
    assert found[0] == pytest.approx([0.0319030241, 0.2605306543, 0.3662639287], abs=1e-9)
    assert found[1, [0, 2]] == pytest.approx([0.785426844, 1 / 1.1], abs=1e-9)


def test_claims_closed_without_payment_thin_the_arrivals():
    with_zeros = ruin_probability(9, claims=[0, 2], claim_distribution="empirical", **PLAIN)
    assert with_zeros[0, 0] == pytest.approx(whole_ruin([2], 10, 9.9, 4.5), abs=1e-10)


def test_an_obligor_defaults_when_its_reserve_is_ruined():
    assert exit_curves("reserve", [10, 100], **EXPONENTIAL).default[0] == pytest.approx([0.0319030241, 0.2605306543])


def test_the_diffusion_warns_with_the_exact_figure():
    with pytest.warns(AccuracyWarning, match=r"0\.015, against about 0\.032"):
        ruin_probability(10, method="diffusion", **EXPONENTIAL)


@pytest.mark.parametrize(
    ("times", "change", "message"),
    [
        ([2, 1], {}, "rising"),
        (math.nan, {}, "positive"),
        ("soon", {}, "positive"),
        (1, {"claim_distribution": "empirical"}, "claims="),
        (1, {"claim_distribution": "empirical", "claims": [1, -1]}, "amount"),
        (1, {"claim_distribution": "gama"}, "did you mean 'gamma'"),
    ],
)
def test_the_notebook_function_refuses_bad_input(times, change, message):
    with pytest.raises(InputError, match=message):
        ruin_probability(times, **EXPONENTIAL | change)
