"""Seeds, workers, common random numbers, tolerances and warnings."""

import tomllib
import tracemalloc
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import riskbatch
from riskbatch import AccuracyWarning
from riskbatch.batch.cluster.launch import local_client
from riskbatch.portfolio.simulation import blocks
from tests.portfolio.simulation.running import GAUSSIAN, TRANCHES, book, column, run, sectors, simulation

SECTORS = GAUSSIAN | {"sector_correlation": 0.5}
OBLIGORS = book(400, sector=sectors(400, 4))


def test_a_seed_fixes_the_results_for_any_workers_row_order_and_neighbours():
    own = pa.table(book(2000, sector=sectors(2000, 4), portfolio_id=["own"] * 2000))
    settings = {"inputs": {"tranches": TRANCHES}, "method": simulation(), "measures": {"contributions": True}}
    expected = run(own, SECTORS, **settings)
    other = pa.table(book(5, sector=["x"] * 5, portfolio_id=["other"] * 5))
    with local_client(2) as client:
        found = run(pa.concat_tables([own[::-1], other]), SECTORS, client=client, **settings)
    for name in expected.keys() - {"rejected"}:
        assert found[name].filter(pc.field("portfolio_id") == "own").equals(expected[name]), name
    assert (
        run(own, SECTORS, method=simulation(1024))["risk"] != run(own, SECTORS, method=simulation(1024, seed=1))["risk"]
    )


@pytest.mark.parametrize(
    ("columns", "dependence"),
    [
        ({"pd": OBLIGORS["pd"] * 1.05}, SECTORS),
        ({"pd": OBLIGORS["pd"] * np.tile([1.2, 1, 1, 1], 100)}, SECTORS),
        ({}, SECTORS | {"correlation": 0.21, "sector_correlation": 0.52}),
    ],
)
def test_common_random_numbers_cut_the_noise_of_a_difference(columns, dependence):
    def shortfalls(obligors, dependence):
        methods = (simulation(2048, seed=seed) for seed in range(12))
        runs = [run(obligors, dependence, method=method, measures={"levels": [0.99]}) for method in methods]
        return np.array([column(results, "risk", "expected_shortfall")[0] for results in runs])

    base, shocked = shortfalls(OBLIGORS, SECTORS), shortfalls(OBLIGORS | columns, dependence)
    assert (shocked - base).std() < 0.4 * np.hypot(base.std(), shocked.std())


def test_a_tolerance_is_reached():
    results = run(book(40), GAUSSIAN, method={"name": "simulation", "tolerance": 0.002}, quiet=False)
    ratios = column(results, "risk", "expected_shortfall_error") / column(results, "risk", "expected_shortfall")
    assert 0.0005 < ratios.max() <= 0.002


def test_a_limit_on_paths_warns_when_it_cuts_a_tolerance_short():
    with pytest.warns(AccuracyWarning, match="stopped at 8,192 paths"):
        run(OBLIGORS, SECTORS, method=simulation(8192, tolerance=1e-5), quiet=False)


@pytest.mark.parametrize("paths", [1, 200])
def test_few_tail_paths_warn(paths):
    with pytest.warns(AccuracyWarning, match=r"too few paths reach the tail at level .*0\.999"):
        run(OBLIGORS, {"copula": "independent"}, method=simulation(paths), quiet=False)


def test_memory_does_not_grow_with_paths():
    def peak(paths):
        tracemalloc.start()
        run(book(100), GAUSSIAN, method=simulation(paths))
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    run(book(4), GAUSSIAN, method=simulation(32))
    assert peak(2**20) < 1.1 * peak(2**17)


def test_many_dates_are_tallied_in_parts_with_the_same_sums(monkeypatch):
    settings = {"horizon": {"years": 1, "step": 0.1}, "method": simulation(1024)}
    whole = run(book(40), GAUSSIAN, **settings)
    monkeypatch.setattr("riskbatch.portfolio.simulation.sources.paths._CANDIDATES_AT_ONCE", 500)
    monkeypatch.setattr(blocks, "_AMOUNTS_AT_ONCE", 500)
    parts = run(book(40), GAUSSIAN, **settings)
    assert column(parts, "summary", "loss_std") == pytest.approx(column(whole, "summary", "loss_std"), rel=1e-9)


def test_a_tail_that_is_thin_only_early_says_so():
    settings = {"horizon": {"years": 5.001, "step": 5}, "measures": {"levels": [0.9]}, "method": simulation(4096)}
    with pytest.warns(AccuracyWarning, match="at level 0.9 at dates before the horizon"):
        run(book(40), GAUSSIAN, quiet=False, **settings)


@pytest.mark.filterwarnings("ignore::riskbatch.AccuracyWarning")
def test_the_example_job(monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[3] / "jobs/sector-book")
    results = riskbatch.run(tomllib.loads(Path("job.toml").read_text()) | {"method": {"paths": 4096}})
    assert set(column(results, "summary", "method")) == {"simulation"}
    assert column(results, "contributions", "expected_shortfall").sum() == pytest.approx(
        column(results, "risk", "expected_shortfall").sum()
    )
