"""Obligors' weights on factors: where they come from, what they mean, and what is refused."""

import numpy as np
import pytest

import riskbatch
from riskbatch.portfolio.loadings.returns import as_sectors, unit_weights
from riskbatch.portfolio.loadings.weights import Loadings
from tests.reference_cases import as_table

LOAN = {"exposure": 10.0, "lgd": 0.5, "pd": 0.05}
BOOK = [
    LOAN | {"obligor_id": "a", "country": "DE", "sector": "banks"},
    LOAN | {"obligor_id": "b", "country": "FR", "sector": "oil"},
]
GAUSSIAN = {
    "copula": "gaussian",
    "correlation": 0.3,
    "sector_correlation": 0.2,
    "factor_columns": ["country", "sector"],
}
OWN = {"obligor_id": "a", "factor": "DE", "weight": 1.0}
MATRIX = [{"label": "DE", "DE": 1.0}]


def run(dependence=(), obligors=BOOK, method=(), **inputs):
    tables = {name: as_table(rows) for name, rows in {"obligors": obligors, **inputs}.items()}
    dependence = {key: value for key, value in (GAUSSIAN | dict(dependence)).items() if value is not None}
    return riskbatch.run(
        {"inputs": tables, "dependence": dependence, "method": {"paths": 4000, **dict(method)}}, workers=0
    )


def test_blends_have_variance_one_and_the_correlations_of_the_dense_formula():
    dense = np.array([[0.7, 0.3, 0], [0, -2e200, 1e200], [1.4, 0.6, 0], [0, 0, 5]])
    name, factor = dense.nonzero()
    loadings = Loadings(["x", "y", "z"], np.searchsorted(name, np.arange(5)), factor, dense[name, factor])
    correlations = np.array([[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]])
    dense[1] /= 1e200
    dense /= np.sqrt(np.diag(dense @ correlations @ dense.T))[:, None]
    np.testing.assert_allclose(unit_weights(loadings, correlations).matrix().toarray(), dense)
    group, between = as_sectors(loadings, correlations)
    np.testing.assert_allclose(between[np.ix_(group, group)], dense @ correlations @ dense.T)
    part = loadings.take(np.array([3, 1]))
    assert (part.factors, part.matrix().toarray().tolist()) == (["y", "z"], [[0, 5], [-2e200, 1e200]])


def test_the_sector_as_the_only_column_is_the_model_of_sectors():
    named, plain = (run({"factor_columns": columns})["risk"].to_pylist() for columns in (["sector"], None))
    for ours, theirs in zip(named, plain, strict=True):
        error = np.hypot(ours["expected_shortfall_error"], theirs["expected_shortfall_error"])
        assert ours["expected_shortfall"] == pytest.approx(theirs["expected_shortfall"], abs=4 * error + 1e-9)


def test_rows_of_loadings_replace_an_obligors_cells_and_a_scenario_keeps_the_columns():
    blank = [BOOK[0] | {"country": None, "sector": None}, BOOK[1]]
    loadings = [OWN, OWN | {"factor": "banks"}]
    shock = {"scenario": "same", "target": "dependence.correlation", "operation": "scale", "value": "1"}
    shortfalls = run(obligors=blank, loadings=loadings, scenarios=[shock])["risk"]["expected_shortfall"].to_pylist()
    assert shortfalls == pytest.approx(run()["risk"]["expected_shortfall"].to_pylist() * 2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"dependence": {"factor_columns": "country"}}, "must list columns"),
        ({"dependence": {"factor_columns": ["country", "country"]}}, "'country' twice"),
        ({"dependence": {"factor_weights": [1]}}, "a number for each"),
        ({"dependence": {"factor_weights": [1], "factor_columns": None}}, "needs dependence.factor_columns"),
        ({"dependence": {"factor_columns": ["region"]}}, "region.*no file has it"),
        ({"dependence": {"sector_correlation": None}}, "correlations of the factors"),
        ({"dependence": {"sector_correlation": -0.5}}, "at least -0.3333"),
        ({"dependence": {"copula": "structural", "sector_correlation": None}}, "need the copula"),
        ({"portfolios": [{"portfolio_id": "all", "copula": "clayton", "theta": 1.0}]}, "need the copula"),
        ({"dependence": {"sector_correlation": None}, "factors": MATRIX}, "row 2.*country.*'FR'.*not in the input"),
        ({"obligors": [BOOK[0] | {"country": None}, BOOK[1]]}, "row 1.*country.*is empty"),
        ({"obligors": [BOOK[0] | {"loan_id": c, "country": c} for c in "AB"]}, "row 2.*differs between the loans"),
        ({"obligors": [BOOK[0], BOOK[1] | {"sector": "DE"}]}, "row 2.*also a label of country.*`labels`"),
        ({"loadings": [OWN | {"obligor_id": "c"}]}, "row 1.*matches no row"),
        ({"loadings": [OWN | {"obligor_id": "c", "portfolio_id": "all"}]}, "row 1.*matches no row"),
        ({"loadings": [OWN, OWN]}, "given twice"),
        ({"loadings": [OWN | {"weight": None}, OWN | {"factor": None}]}, "(?s)row 1.*is missing.*row 2.*is missing"),
        ({"loadings": [OWN], "dependence": {"factor_columns": None}}, "row 2.*has no row in `loadings`"),
        ({"loadings": [OWN | {"weight": 0.0}]}, "row 1.*0 or cancel"),
        ({"dependence": {"sector_correlation": 1.0, "factor_weights": [1, -1]}}, "row 1.*0 or cancel"),
        ({"method": {"name": "recursion"}}, "cannot compute a portfolio with factor_columns"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(riskbatch.InputError, match=message):
        run(**keys)
