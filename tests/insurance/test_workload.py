import math
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import riskbatch
from riskbatch.errors import AccuracyWarning
from riskbatch.insurance import ruin_probability
from riskbatch.insurance.workload import INSURANCE
from riskbatch.storage.write import plain
from tests.insurance.running import figures, run, shard
from tests.insurance.twins import assert_share, simulate
from tests.shared_data import shared_file

BOOK = {"initial_reserve": 12.0, "premium_rate": 24.0, "claim_rate": 20.0}
LOGNORMAL = BOOK | {"claim_distribution": "lognormal", "claim_mean": 1.0, "claim_std": 1.5}
PARETO = BOOK | {"claim_distribution": "generalized_pareto", "claim_shape": 1.2, "claim_scale": 0.2}
EMPIRICAL = BOOK | {"claim_distribution": "empirical"}


def assert_matches_simulation(row, found, draw, paths):
    deepest, total = simulate(draw, row["premium_rate"], row["claim_rate"], paths)
    assert_share(deepest > row["initial_reserve"], found["ruin_probability"][-1])
    for index, level in enumerate(found["level"]):
        quantile = found["claims_value_at_risk"][index]
        assert_share(deepest <= found["required_reserve"][index], level)
        assert_share(total <= quantile, level)
        if (shortfall := found["claims_expected_shortfall"][index]) < math.inf:
            excess = np.maximum(total - quantile, 0) / (1 - level)
            assert abs(quantile + excess.mean() - shortfall) < 4 * excess.std() / math.sqrt(paths)


def test_danish_fire_claims_match_a_direct_simulation():
    amounts = np.loadtxt(shared_file("danish-fire.csv"), delimiter=",", skiprows=1, usecols=4)
    row = EMPIRICAL | {"initial_reserve": 150.0, "premium_rate": 760.0, "claim_rate": len(amounts) / 11}
    found = figures(row, claims=amounts)
    assert found["expected_claims"] == pytest.approx(amounts.sum() / 11)
    assert_matches_simulation(row, found, lambda rng, size: rng.choice(amounts, size), 150_000)


def test_two_amounts_without_a_common_unit_match_a_simulation():
    amounts, row = np.array([0.3, math.pi]), EMPIRICAL | {"claim_rate": 12.0}
    found = figures(row, claims=amounts, levels=[0.99])
    assert_matches_simulation(row, found, lambda rng, size: rng.choice(amounts, size), 50_000)


def test_claims_of_infinite_mean_are_computed_and_said_to_be_so():
    found = figures(PARETO)
    assert found["ultimate_ruin_probability"] == 1
    assert found["expected_claims"] == found["claims_expected_shortfall"][0] == math.inf
    assert "infinite mean" in run([PARETO]).warnings[0].reason
    assert_matches_simulation(PARETO, found, lambda rng, size: 0.2 / 1.2 * rng.pareto(1 / 1.2, size), 50_000)


@pytest.mark.filterwarnings("ignore::riskbatch.errors.AccuracyWarning")
@pytest.mark.parametrize("method", ["exact", "diffusion"])
def test_the_required_reserve_is_ruined_with_one_minus_the_level(method):
    row = LOGNORMAL | {"method": method}
    found = figures(row, years=3.0, step=1.0)
    again = ruin_probability(3, **row | {"initial_reserve": found["required_reserve"]})
    assert again[:, 0] == pytest.approx(1 - found["level"], rel=1e-6)
    assert (np.diff([*found["ruin_probability"], *found["ultimate_ruin_probability"]]) > 0).all()


def test_without_premiums_to_speak_of_the_required_reserve_is_the_claims_quantile():
    found = figures(EMPIRICAL | {"premium_rate": 1e-12}, claims=[1.0, 2.0], levels=[0.99])
    assert found["required_reserve"] == pytest.approx(found["claims_value_at_risk"])


def test_rare_claims_need_no_reserve():
    found = figures(LOGNORMAL | {"claim_rate": 1e-4})
    assert not found["required_reserve"].any()
    assert not found["claims_value_at_risk"].any()


def test_a_fair_diffusion_does_not_warn():
    many = {"initial_reserve": 150.0, "premium_rate": 5100.0, "claim_rate": 5000.0, "claim_mean": 1.0}
    assert not run([many | {"claim_distribution": "exponential", "method": "diffusion"}]).warnings


def test_a_premium_that_is_fair_up_to_rounding_means_certain_ruin():
    found = figures(LOGNORMAL | {"premium_rate": math.nextafter(20.0, 21.0)})
    assert found["ultimate_ruin_probability"] == pytest.approx(1, abs=1e-10)


def test_results_do_not_depend_on_the_other_rows():
    rows = [LOGNORMAL | {"reserve_id": "c"}, PARETO | {"reserve_id": "b"}, LOGNORMAL | {"reserve_id": "a"}]
    together = run(rows).tables
    alone = [run([row]).tables for row in reversed(rows)]
    for name, table in together.items():
        assert plain(table).equals(pa.concat_tables(plain(tables[name]) for tables in alone))


def test_a_level_beyond_the_solvers_accuracy_is_an_error_of_that_row():
    outcome = run([LOGNORMAL], levels=[1 - 1e-14])
    assert outcome.errors[0].group == "x"
    assert "did not converge" in outcome.errors[0].reason
    assert not outcome.tables["reserve_risk"].num_rows


@pytest.mark.parametrize(
    ("rows", "claims", "column", "message"),
    [
        ([LOGNORMAL, LOGNORMAL], None, "reserve_id", "repeated"),
        ([LOGNORMAL | {"claim_std": None}], None, "claim_std", "missing"),
        ([LOGNORMAL | {"claim_std": 1e-12}], None, "claim_std", "constant claim"),
        ([LOGNORMAL | {"premium_rate": 0.0}], None, "premium_rate", "out of range"),
        ([PARETO | {"claim_shape": 11.0}], None, "claim_shape", "at most 10"),
        ([PARETO | {"claim_shape": 0.5, "method": "diffusion"}], None, "claim_shape", "infinite variance"),
        ([EMPIRICAL], None, "reserve_id", "names no claims"),
        ([EMPIRICAL], [0.0], "reserve_id", "names no claims"),
        ([EMPIRICAL], [1.0, -2.0], "amount", "out of range"),
    ],
)
def test_bad_rows_are_refused_by_name(rows, claims, column, message):
    problem = INSURANCE.check(shard(rows, claims)).errors[0]
    assert (problem.column, problem.group) == (column, "x")
    assert message in problem.reason


def test_a_cell_that_the_law_ignores_gets_a_warning():
    outcome = INSURANCE.check(shard([LOGNORMAL | {"claim_distribution": "exponential"}]))
    assert [problem.column for problem in outcome.warnings] == ["claim_std"]


def test_the_example_job_runs(tmp_path):
    with pytest.warns(AccuracyWarning, match="motor_diffusion"):
        results = riskbatch.run(Path(__file__).parents[2] / "jobs" / "reserves" / "job.toml", out=tmp_path / "out")
    assert [results[name].num_rows for name in ("reserve_summary", "ruin", "reserve_risk")] == [7, 28, 21]


def test_an_insurer_in_a_portfolio_draws_from_the_claims_table():
    insurer = EMPIRICAL | {"obligor_id": "a", "exposure": 1.0, "lgd": 1.0, "model": "reserve", "reserve_id": "fire"}
    claims = pa.table({"reserve_id": ["fire", "other", "fire"], "amount": [0.5, 99.0, 2.0]})
    inputs = {"obligors": pa.Table.from_pylist([insurer]), "claims": claims}
    summary = riskbatch.run({"inputs": inputs, "dependence": {"copula": "independent"}})["summary"]
    expected = ruin_probability(1, claims=[0.5, 2.0], **EMPIRICAL)[0]
    assert summary["expected_loss"].to_numpy() == pytest.approx(expected)
