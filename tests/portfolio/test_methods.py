import numpy as np
import pyarrow as pa
import pytest

import riskbatch
from riskbatch.batch import stopwatch
from riskbatch.batch.runner import Runner
from riskbatch.batch.workloads import WORKLOADS
from riskbatch.portfolio.methods import METHODS, Features
from tests.portfolio.simulation.running import GAUSSIAN, book, column, run


@pytest.mark.parametrize("name", [method.name for method in METHODS])
def test_each_method_of_the_table_can_be_named_in_a_job(name):
    results = run(book(10), GAUSSIAN, method={"name": name})
    assert set(column(results, "summary", "method")) == {name}


def test_auto_has_a_method_for_every_portfolio():
    hardest = Features._make(True for _ in Features._fields)
    assert any(method.is_automatic and method.applies(hardest) for method in METHODS)


def desks(count, *, in_cents=True, **columns):
    exposure = np.random.default_rng(0).lognormal(5, 1, count * 125).round(2) if in_cents else np.full(count * 125, 9.0)
    owners = [f"p{row // 125:04d}" for row in range(count * 125)]
    cells = {"lgd": 0.6, "pd": 0.02} | columns
    table = {
        "portfolio_id": owners,
        "obligor_id": [f"o{row % 125}" for row in range(len(owners))],
        "exposure": exposure,
    }
    return pa.table(table | {name: [cell] * len(owners) for name, cell in cells.items()})


def planned_tasks(obligors, **sections):
    runner = Runner(WORKLOADS)
    return runner.check(runner.load({"inputs": {"obligors": obligors}, "dependence": GAUSSIAN} | sections))[0]["shards"]


def test_the_plan_sees_what_drives_the_cost():
    quarterly, student = (
        {"years": 5, "step": 0.25},
        {"copula": "student_t", "correlation": 0.3, "degrees_of_freedom": 5},
    )
    equal, lumpy = desks(1000, in_cents=False), desks(1000)
    assert planned_tasks(lumpy, horizon=quarterly) > 2 * planned_tasks(equal, horizon=quarterly)
    plain = planned_tasks(lumpy)
    assert planned_tasks(lumpy, horizon=quarterly) > plain
    assert planned_tasks(lumpy, measures={"contributions": True}) > plain
    assert planned_tasks(lumpy, horizon=quarterly, dependence=student) > planned_tasks(lumpy, horizon=quarterly)
    assert planned_tasks(desks(1000, in_cents=False, lgd_std=0.1)) > planned_tasks(equal)


def test_portfolios_that_are_handed_back_give_the_same_tables(monkeypatch):
    job = {"inputs": {"obligors": desks(6, in_cents=False)}, "dependence": GAUSSIAN, "output": {"exit_curves": True}}
    whole, readings = dict(riskbatch.run(job)), iter(range(1000))
    monkeypatch.setattr(stopwatch, "monotonic", lambda: 10.0 ** next(readings))
    results = riskbatch.run(job)
    assert results.manifest["shards"] == 6 and dict(results) == whole
