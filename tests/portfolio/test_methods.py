import pytest

from riskbatch.job.settings import Settings
from riskbatch.portfolio.methods import METHODS, Features, planned_as
from tests.portfolio.simulation.running import GAUSSIAN, book, column, run


@pytest.mark.parametrize("name", [method.name for method in METHODS])
def test_each_method_of_the_table_can_be_named_in_a_job(name):
    results = run(book(10), GAUSSIAN, method={"name": name})
    assert set(column(results, "summary", "method")) == {name}


def test_auto_has_a_method_for_every_portfolio():
    hardest = Features._make(True for _ in Features._fields)
    assert any(method.is_automatic and method.applies(hardest) for method in METHODS)


@pytest.mark.parametrize(
    ("name", "columns", "expected"),
    [
        ("auto", {"obligors": {"pd"}}, "recursion"),
        ("auto", {"obligors": {"lgd_std"}}, "simulation"),
        ("auto", {"obligors": {"pd"}, "factors": {"sector"}}, "simulation"),
        ("auto", {"obligors": {"pd"}, "portfolios": {"sector_correlation"}}, "simulation"),
        ("large_pool", {"obligors": {"lgd_std"}}, "large_pool"),
        ("recursion", {"obligors": {"lgd_std"}}, "recursion"),
    ],
)
def test_the_plan_foresees_the_method(name, columns, expected):
    settings = Settings.model_validate({"dependence": GAUSSIAN, "horizon": {"years": 1}, "method": {"name": name}})
    assert planned_as(settings, columns).method.name == expected
