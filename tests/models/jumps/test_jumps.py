import numpy as np
import pyarrow as pa
import pytest

import riskbatch
from riskbatch.errors import InputError
from riskbatch.job.settings import Method, Settings
from riskbatch.models import exit_curves
from riskbatch.models.curves import row_curves
from riskbatch.models.model import Context
from riskbatch.models.obligors import obligors_schema
from riskbatch.tables.from_values import literal_rows
from tests.models.samplers.first_exit import exponential_jumps, firms, log_uniform

DATES = np.array([0.05, 0.3, 1.0, 2.0, 5.0])
PLACE = {"asset_value": 100.0, "default_barrier": 75.0}
FIRM = PLACE | {"drift": 0.05, "volatility": 0.25}
EXPONENTIAL = {"jump_up_probability": 0.3, "jump_up_mean": 0.1, "jump_down_mean": 0.2}
NORMAL = {"jump_mean": -0.15, "jump_std": 0.2}
CHAIN = {"regime_generator": [[-1.0, 0.7, 0.3], [2.0, -2.0, 0.0], [0.0, 0.5, -0.5]], "regime_start": [0.6, 0.0, 0.4]}
REGIMES = (
    PLACE
    | CHAIN
    | {"regime_drift": [0.1, -0.1, 0.0], "regime_volatility": [0.15, 0.4, 0.25], "regime_jump_rate": [0.0, 3.0, 0.5]}
)


def both(curves):
    return np.array([curves.default, curves.prepay])


def simulate(model, columns, dates=DATES, **method):
    context = Context(Settings(method=Method(curves="bridge", **method)))
    return row_curves(literal_rows(obligors_schema(), {"model": model, **columns}), dates, context)


def test_kou_inversion_agrees_with_the_backward_equation():
    rng, count = np.random.default_rng(4), 25
    columns = firms(rng, count, lowest_volatility=0.08) | exponential_jumps(rng, count)
    columns["jump_rate"] = log_uniform(rng, 0.02, 10, count, zeros=0.1)
    inverted = exit_curves("kou", DATES, **columns)
    one_regime = {f"regime_{name}": columns.pop(name)[:, None] for name in ("drift", "volatility", "jump_rate")}
    chain = {"regime_generator": [[0.0]], "regime_start": [1.0], "jump_distribution": "double_exponential"}
    solved = exit_curves("regime_jump", DATES, **columns, **one_regime, **chain)
    np.testing.assert_allclose(both(inverted), both(solved), atol=1e-8, rtol=0)


@pytest.mark.parametrize("change", [{}, {"volatility": 0.01, "drift": -0.14}, {"volatility": 0.01, "drift": 0.3}])
@pytest.mark.parametrize("jumps", [{"jump_rate": 0.0}, {"jump_rate": 3.0, "jump_up_mean": 0.0, "jump_down_mean": 0.0}])
def test_kou_without_jumps_is_black_cox(change, jumps):
    firm, dates = FIRM | {"prepay_barrier": 130.0} | change, [1e-8, 0.01, 0.85, 0.9, 2.0, 2.1, 1000.0]
    curves = exit_curves("kou", dates, **firm | EXPONENTIAL | jumps)
    np.testing.assert_allclose(both(curves), both(exit_curves("black_cox", dates, **firm)), atol=1e-9, rtol=0)


def test_over_a_short_time_default_takes_one_jump():
    curves = exit_curves("kou", 1e-6, **FIRM, **EXPONENTIAL, jump_rate=2.0)
    assert curves.default[0, 0] == pytest.approx(1e-6 * 2.0 * 0.7 * 0.75 ** (1 / 0.2), rel=1e-3)


def test_regimes_without_jumps_are_a_regime_clock():
    speeds, barriers = np.array([0.4, 3.0, 1.0]), {"prepay_barrier": [None, 140.0]}
    clocked = exit_curves("regime_clock", DATES, **FIRM, **barriers, **CHAIN, regime_clock_speed=speeds)
    columns = {"regime_drift": 0.05 * speeds, "regime_volatility": 0.25 * speeds**0.5, "regime_jump_rate": [0, 0, 0]}
    solved = exit_curves("regime_jump", DATES, **REGIMES | columns, **barriers, **NORMAL, jump_distribution="normal")
    np.testing.assert_allclose(both(solved), both(clocked), atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    ("model", "columns"),
    [
        ("kou", FIRM | EXPONENTIAL | {"jump_rate": 1.5}),
        ("kou", FIRM | EXPONENTIAL | {"jump_rate": 0.0, "volatility": 0.5}),
        ("merton_jump", FIRM | NORMAL | {"jump_rate": 0.8, "barrier_growth": 0.03}),
        ("merton_jump", FIRM | {"jump_mean": -0.2, "jump_std": 0.0, "jump_rate": 0.5}),
        ("regime_jump", REGIMES | NORMAL | {"jump_distribution": "normal"}),
        ("regime_jump", REGIMES | EXPONENTIAL | {"jump_distribution": "double_exponential"}),
    ],
)
def test_the_bridge_agrees_with_the_solvers(model, columns):
    columns = columns | {"prepay_barrier": [None, 102.0, 150.0]}
    simulated = simulate(model, columns, paths=200_000)
    errors = np.array([simulated.default_error, simulated.prepay_error])
    assert (np.abs(both(simulated) - both(exit_curves(model, DATES, **columns))) <= 4 * errors).all()
    assert errors.max() < 0.0012


def test_the_bridge_depends_on_the_seed_but_not_on_earlier_dates_or_other_rows():
    columns = FIRM | EXPONENTIAL | {"jump_rate": 1.0, "prepay_barrier": 130.0}
    alone = simulate("kou", columns, DATES[[1, 4]], paths=5000)
    among_others = simulate("kou", columns | {"jump_rate": [2.0, 1.0]}, paths=5000)
    np.testing.assert_array_equal(both(alone)[:, 0], both(among_others)[:, 1, [1, 4]])
    assert (both(simulate("kou", columns, DATES[[1, 4]], paths=5000, seed=1)) != both(alone)).any()


def test_the_bridge_is_frank_about_rare_defaults_and_endless_paths():
    curves = simulate("kou", FIRM | EXPONENTIAL | {"jump_rate": [0.0, 1e6], "default_barrier": 0.1}, paths=1000)
    assert [finding.positions().tolist() for finding in curves.warnings + curves.errors] == [[0], [1]]
    assert curves.default[0, -1] == 0 < curves.default_error[0, -1]


@pytest.mark.filterwarnings("ignore:overflow")
def test_only_the_row_that_does_not_converge_fails():
    columns = FIRM | NORMAL | {"jump_rate": 0.1, "drift": -0.3, "volatility": [0.2, 1e200]}
    curves = row_curves(literal_rows(obligors_schema(), {"model": "merton_jump", **columns}), DATES[2:3], Context())
    assert [finding.positions().tolist() for finding in curves.errors] == [[1]]
    assert "did not converge" in curves.errors[0].reason
    assert curves.default[0, 0] > 0.5


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"jump_distribution": "normal", "jump_mean": 0.1}, "jump_std.*is missing"),
        ({"jump_distribution": "normal"} | NORMAL | EXPONENTIAL, "jump_up_mean.*belongs to .*double_exponential"),
        ({"jump_distribution": "gauss"} | NORMAL, "jump_distribution.*not known"),
        ({"jump_distribution": "normal", "regime_drift": [0.1]} | NORMAL, "regime_drift.*one entry for each row"),
    ],
)
def test_bad_regime_rows_are_refused(columns, message):
    with pytest.raises(InputError, match=message):
        exit_curves("regime_jump", 1.0, **REGIMES | columns)


@pytest.mark.parametrize("curves", ["solver", "bridge"])
def test_a_job_mixes_rows_with_different_numbers_of_regimes(curves):
    single = {"regime_drift": [0.05], "regime_volatility": [0.25], "regime_jump_rate": [1.0]}
    single |= {"regime_generator": [[0.0]], "regime_start": [1.0]}
    shared = NORMAL | {"jump_distribution": "normal"}
    rows = [REGIMES | shared, REGIMES | single | shared]
    loans = [
        row | {"obligor_id": name, "exposure": 1, "lgd": 1, "model": "regime_jump"}
        for name, row in zip("ab", rows, strict=True)
    ]
    job = {"dependence": {"copula": "independent"}, "method": {"curves": curves}, "output": {"exit_curves": True}}
    table = riskbatch.run(job | {"inputs": {"obligors": pa.Table.from_pylist(loans)}})["exit_curves"]
    for found, row in zip(table.sort_by("obligor_id").to_pylist(), rows, strict=True):
        error = found["default_probability_error"] or 0.0
        assert (error > 0) == (curves == "bridge")
        assert abs(found["default_probability"] - exit_curves("regime_jump", 1.0, **row).default[0, 0]) <= 4 * error
