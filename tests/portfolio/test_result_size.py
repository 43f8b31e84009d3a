import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import riskbatch
from riskbatch import InputError
from riskbatch.batch.runner import Runner
from riskbatch.batch.workloads import WORKLOADS
from riskbatch.portfolio import tabulation
from riskbatch.portfolio.factor.method import FactorMethod
from riskbatch.storage import write
from riskbatch.storage.staging import Staging
from tests.portfolio.simulation.running import GAUSSIAN, book, column, matrix, run, sectors

HORIZON = {"years": 1, "step": 1 / 4000}
LARGE = book(30, exposure=np.random.default_rng(0).integers(1, 3000, 30) * 1.0)


def test_distributions_that_would_exhaust_memory_are_refused():
    with pytest.raises(InputError, match=r"at 4,000 dates would take about .* the limit is 40,000,000"):
        run(LARGE, GAUSSIAN, horizon=HORIZON, output={"distributions": "all"})


def test_only_that_portfolio_is_rejected():
    obligors, output = (
        LARGE | {"portfolio_id": ["small"] + ["large"] * 29},
        {"distributions": "all", "on_error": "reject"},
    )
    with pytest.warns(UserWarning, match="left out"):
        results = run(obligors, GAUSSIAN, horizon=HORIZON, output=output)
    assert set(column(results, "loss_distribution", "portfolio_id")) == {"small"}
    assert len(results["rejected"]) == 1


def test_a_small_book_is_computed_once(monkeypatch):
    calls, figures = [], FactorMethod.figures
    monkeypatch.setattr(FactorMethod, "figures", lambda *arguments: calls.append(1) or figures(*arguments))
    run(book(30), GAUSSIAN, horizon={"years": 5, "step": 0.25}, output={"distributions": "all"})
    assert len(calls) == 1


def test_a_shard_writes_large_results_in_instalments(tmp_path, monkeypatch):
    obligors = book(24, portfolio_id=[f"p{number % 6}" for number in range(24)], sector=["x", None, "y"] * 8)
    # The tranche gives one portfolio dates of its own.
    tranche = {"portfolio_id": "p1", "tranche_id": "t", "attachment": 0, "detachment": 0.1, "maturity": 0.6}
    job = {
        "inputs": {"obligors": pa.table(obligors), "tranches": pa.Table.from_pylist([tranche])},
        "dependence": GAUSSIAN,
        "measures": {"contributions": True},
        "output": {"exit_curves": True},
    }
    whole = dict(riskbatch.run(job))
    monkeypatch.setattr(tabulation, "HELD_ROWS", 100)
    monkeypatch.setattr(write, "_GROUP_ROWS", 7)
    assert dict(riskbatch.run(job)) == whole
    with monkeypatch.context() as patch, pytest.raises(ConnectionError):
        patch.setattr(Staging, "publish", lambda *call, **options: (_ for _ in ()).throw(ConnectionError))
        riskbatch.run(job, out=tmp_path)
    results = riskbatch.run(job, out=tmp_path)
    assert results.manifest["resumed_shards"] == results.manifest["shards"] == 1 and dict(results) == whole
    assert len(results.manifest["tables"]["exit_curves"]["parts"]) > 2
    assert pq.read_table(tmp_path / "exit_curves").equals(whole["exit_curves"])


@pytest.mark.parametrize("cause", ["factors", "lgd_std", "portfolios", "nothing"])
def test_simulated_portfolios_get_smaller_shards(cause):
    owners = [f"p{number // 2}" for number in range(200)]
    lgd_std = pa.array([0.1 if cause == "lgd_std" else None] * 200, pa.float64())
    inputs = {
        "obligors": pa.table(book(200, portfolio_id=owners, sector=sectors(200, 2), lgd=[0.5] * 200, lgd_std=lgd_std)),
        "factors": matrix([[1, 0.5], [0.5, 1]]),
        "portfolios": pa.table({"portfolio_id": owners[::2], "sector_correlation": [0.5] * 100}),
    }
    inputs = {name: table for name, table in inputs.items() if name in ("obligors", cause)}
    runner = Runner(WORKLOADS)
    manifest, _ = runner.check(runner.load({"inputs": inputs, "dependence": GAUSSIAN, "horizon": {"step": 0.1}}))
    assert (manifest["shards"] == 1) == (cause == "nothing")
