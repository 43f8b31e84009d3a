"""Shocks to the dependence of companies, and of the factors of CreditRisk+."""

import pytest

from riskbatch import InputError
from tests.companies.test_companies import MEASURES, line
from tests.insurance.running import run_job
from tests.portfolio.creditrisk_plus.test_jobs import VARIANCE, run


def company_shortfalls(correlation, **scenarios):
    dependence = {"copula": "gaussian", "correlation": correlation}
    results = run_job(reserves=[line("a", 2.0), line("b", 3.0)], dependence=dependence, measures=MEASURES, **scenarios)
    return results["company_risk"]["claims_expected_shortfall"].to_pylist()


def doubling(target):
    return [{"scenario": "twice", "target": target, "operation": "scale", "value": 2}]


def test_the_correlation_of_a_company_can_be_shocked():
    base, shocked = company_shortfalls(0.25, scenarios=doubling("dependence.correlation"))
    assert base < shocked and [shocked] == company_shortfalls(0.5)


def test_a_setting_that_the_copula_of_a_company_lacks_is_refused():
    with pytest.raises(InputError, match=r"changes nothing .1 company.*has no theta"):
        company_shortfalls(0.25, scenarios=doubling("dependence.theta"))


def test_a_shock_to_the_usual_variance_warns_of_the_listed_factors():
    with pytest.warns(UserWarning, match=r"UNSHOCKED .1 factor.*factor_variances\.variance"):
        run(factor_variances=[VARIANCE], scenarios=doubling("dependence.factor_variance"))
