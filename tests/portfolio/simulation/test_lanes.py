"""Books whose every name is drawn in vector lanes: own blends of factors, and migration."""

import numpy as np
import pyarrow as pa
import pytest

from benchmarks.rated_books import RATINGS, flat_curves, transitions
from riskbatch.portfolio.simulation import layout, method
from riskbatch.portfolio.simulation.importance.search import search
from tests.portfolio.simulation.running import (
    GAUSSIAN,
    TRANCHES,
    book,
    column,
    errors_between,
    run,
    sectors,
    simulation,
)

NAMES = 70
SECTORS = GAUSSIAN | {"sector_correlation": 0.3}
STUDENT = {"copula": "student_t", "degrees_of_freedom": 5}
COUNTS = np.resize([1, 1, 3, 1, 30], NAMES)
REPAYING = {
    "amortisation": ["linear"] * NAMES,
    "maturity": np.resize([0.5, 2.0, 6.0], NAMES),
    "payments_per_year": [4] * NAMES,
}
DATED = {"date": "2026-01-15"}
RATED = {"transitions": transitions(), "rating_curves": flat_curves()}
MEASURES = {"levels": [0.9, 0.995], "contributions": True}
MIGRATION = {"levels": [0.2, 0.995], "contributions": True, "loss": "migration"}
RECURSION = {"name": "recursion", "tolerance": 2e-3}
FIGURES = [(table, name) for table in ("risk", "contributions") for name in ("value_at_risk", "expected_shortfall")]


def own_weights(obligors):
    stream, ids = np.random.default_rng(0), obligors["obligor_id"]
    factors = stream.random((len(ids), 5)).argsort(axis=1)[:, :2].ravel()
    weights = stream.uniform(-0.4, 1, len(factors))
    return pa.table({"obligor_id": np.repeat(ids, 2), "factor": [f"f{at}" for at in factors], "weight": weights})


def bonds(**columns):
    terms = {"maturity": np.resize([0.5, 3.0, 7.0, 5.0], NAMES), "payments_per_year": [2] * NAMES}
    obligors = book(NAMES, rating=np.resize(RATINGS, NAMES), interest_rate=[0.05] * NAMES, **terms) | columns
    return obligors if "pd" in columns else {name: cells for name, cells in obligors.items() if name != "pd"}


LOADED = {
    "plain": ({}, {}, {}),
    "student t and counts": ({"count": COUNTS}, STUDENT, {}),
    "random and tied lgd": ({"lgd": [0.4] * NAMES, "lgd_std": [0.2] * NAMES}, {"lgd_correlation": 0.3}, {}),
    "dates and prepayment": ({"prepay_rate": [0.1] * NAMES}, {}, {"horizon": {"years": 3, "step": 1}}),
    "repaying": (REPAYING, {}, {"horizon": {"years": 3, "step": 1.5}, "market": DATED}),
}
MIGRATING = {
    "gaussian": ({}, GAUSSIAN),
    "own pds and counts": ({"pd": book(NAMES)["pd"], "count": COUNTS}, GAUSSIAN | STUDENT),
    "clayton": ({"count": COUNTS}, {"copula": "clayton", "theta": 0.3}),
    "rotated gumbel": ({"pd": book(NAMES)["pd"]}, {"copula": "gumbel", "theta": 1.2, "rotated": True}),
    "independent": ({}, {"copula": "independent"}),
    "repaying": (REPAYING, GAUSSIAN),
}


def loaded(kind, paths):
    columns, dependence, sections = LOADED[kind]
    obligors = book(NAMES, **columns)
    inputs = {"loadings": own_weights(obligors), "tranches": TRANCHES}
    return run(obligors, SECTORS | dependence, inputs=inputs, measures=MEASURES, method=simulation(paths), **sections)


def migrating(kind, how):
    columns, dependence = MIGRATING[kind]
    return run(bonds(**columns), dependence, inputs=RATED, measures=MIGRATION, method=how, market=DATED)


def assert_lanes_match_visits(monkeypatch, compute):
    """An obligor has the same uniform either way, so with no tilts the two kernels must give the same paths."""

    def with_visits(is_visited):
        def untilted(*arguments, **keywords):
            plan, tilts = search(*arguments, **keywords)
            return plan, tilts._replace(rates=0 * tilts.rates, is_tilted=np.full(NAMES, is_visited))

        monkeypatch.setattr(method, "search", untilted)
        return compute()

    in_lanes, visited = with_visits(False), with_visits(True)
    for table, name in [*FIGURES, ("contributions", "loss_std"), ("summary", "loss_std")]:
        assert column(in_lanes, table, name) == pytest.approx(column(visited, table, name), rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("kind", LOADED)
def test_blends_in_lanes_give_the_paths_of_visited_names(kind, monkeypatch):
    assert_lanes_match_visits(monkeypatch, lambda: loaded(kind, 32 * 45))


@pytest.mark.parametrize("kind", MIGRATING)
def test_ratings_in_lanes_give_the_paths_of_visited_names(kind, monkeypatch):
    assert_lanes_match_visits(monkeypatch, lambda: migrating(kind, simulation(32 * 45)))


@pytest.mark.parametrize("kind", LOADED)
def test_blends_agree_with_a_sector_for_each(kind, monkeypatch):
    blended = loaded(kind, 16_384)
    monkeypatch.setattr(layout, "_FEW_BLENDS", NAMES)
    as_sectors = loaded(kind, 16_384)
    for table, name in [*FIGURES[:2], FIGURES[3], ("summary", "loss_std"), ("summary", "expected_loss")]:
        assert errors_between(blended, as_sectors, table, name).max() < 4.5


@pytest.mark.parametrize("kind", MIGRATING)
def test_migration_agrees_with_the_recursion(kind):
    simulated, exact = migrating(kind, simulation()), migrating(kind, RECURSION)
    for table, name in [*FIGURES[:2], FIGURES[3], ("summary", "loss_std"), ("contributions", "loss_std")]:
        assert errors_between(simulated, exact, table, name).max() < 4.5
    means = [
        column(results, "notional_distribution", "notional") @ column(results, "notional_distribution", "probability")
        for results in (simulated, exact)
    ]
    assert means[0] == pytest.approx(means[1], rel=1e-3)


def test_a_column_of_sectors_as_factors_is_the_sector_model():
    obligors = book(200, sector=sectors(200, 40))
    one, other = (
        run(obligors, SECTORS | more, method=simulation(2048)) for more in ({}, {"factor_columns": ["sector"]})
    )
    assert one["risk"].equals(other["risk"])


def test_migration_without_rates_is_the_default_model():
    obligors = bonds(interest_rate=[0.0] * NAMES, sector=sectors(NAMES, 3), lgd=[0.4] * NAMES, lgd_std=[0.2] * NAMES)
    inputs = RATED | {"rating_curves": flat_curves().set_column(2, "spread", [np.zeros(len(RATINGS))])}
    migrated = run(
        obligors, SECTORS, inputs=inputs, measures={"loss": "migration"}, method=simulation(2048), market=DATED
    )
    plain = run(obligors, SECTORS, inputs={"transitions": transitions()}, method=simulation(2048), market=DATED)
    assert migrated["risk"].equals(plain["risk"])


@pytest.mark.parametrize("columns", [{}, REPAYING], ids=["bullets", "repaying"])
def test_a_migrating_obligors_loans_get_their_own_shares(columns):
    ids = [f"n{at // 2:02}" for at in range(NAMES)]
    own = {"obligor_id": ids, "loan_id": [f"l{at}" for at in range(NAMES)], "desk": sectors(NAMES, 3)}
    obligors = bonds(rating=np.resize(np.repeat(RATINGS, 2), NAMES), **own, **columns)
    simulated, exact = (
        run(obligors, GAUSSIAN, inputs=RATED, measures=MIGRATION | {"segments": ["desk"]}, method=how, market=DATED)
        for how in (simulation(), RECURSION)
    )
    for name in ("loss_std", "expected_shortfall", "standalone_expected_shortfall"):
        assert errors_between(simulated, exact, "segments", name).max() < 4
    for name in ("value_at_risk", "expected_shortfall"):
        sums = column(simulated, "segments", name).reshape(2, -1).sum(axis=1)
        assert sums == pytest.approx(column(simulated, "risk", name))
