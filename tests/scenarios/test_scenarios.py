"""A scenario must give exactly what the same job gives on a book edited by hand."""

from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc
import pytest

import riskbatch
from riskbatch import InputError
from riskbatch.batch.runner import Runner
from riskbatch.batch.workloads import WORKLOADS
from riskbatch.cli.summary import show_run
from riskbatch.dependence import copula
from riskbatch.job.workload import ShardResult
from riskbatch.portfolio.book.copulas import portfolio_copulas
from riskbatch.portfolio.book.loans import loss_given_default
from tests.batch import toy
from tests.reference_cases import as_table

GAUSSIAN = {"copula": "gaussian", "correlation": 0.2}
BOOK = {
    "portfolio_id": ["p", "p", "q", "q"],
    "obligor_id": ["a", "b", "a", "b"],
    "sector": ["oil", "tech", "oil", None],
    "exposure": [1.0, 2.0, 3.0, 4.0],
    "lgd": [0.5] * 4,
    "pd": [0.01, 0.02, 0.03, 0.4],
}
MIXED = BOOK | {"pd": [0.01, 0.02, None, None], "hazard_rate": [None, None, 0.03, 0.04]}
RATED = {key: cells for key, cells in BOOK.items() if key != "pd"} | {"rating": ["A", "B", "A", "C"]}
RATINGS = pa.table({"rating": ["A", "B", "C"], "pd": [0.01, 0.02, 0.1]})
RESERVES = pa.table(
    {"reserve_id": ["r", "s"], "claim_distribution": ["exponential"] * 2, "claim_mean": [1.0] * 2}
    | {"initial_reserve": [5.0] * 2, "premium_rate": [3.0] * 2, "claim_rate": [1.0] * 2}
)


def shocks(*rows, scenario="stress"):
    """Each row is a target, an operation, a value and, optionally, filters."""
    cells = [
        {"scenario": scenario, "target": target, "operation": operation, "value": str(value), **dict(*filters)}
        for target, operation, value, *filters in rows
    ]
    return as_table(cells)


def spied(*rows, book=BOOK, dependence=GAUSSIAN, sections=(), **inputs):
    """The last shard that a workload was given, after the real checks, and the run's results."""
    shards = []
    spies = [replace(workload, compute=lambda shard: shards.append(shard) or ShardResult()) for workload in WORKLOADS]
    inputs = {"scenarios": shocks(*rows)} | inputs | ({"obligors": pa.table(book)} if book else {})
    runner, job = Runner(spies), {"inputs": inputs, **dict(sections)}
    results = runner.run(runner.load({"dependence": dependence} | job if book else job), None)
    return shards[-1], results


def cells(name, *rows, table="obligors", **options):
    shard, results = spied(*rows, **options)
    assert not results.manifest["warnings"]
    return pytest.approx(shard.tables[table].table[name].to_pylist())


def copulas(*rows, **options):
    return portfolio_copulas(spied(*rows, **options)[0], ["p", "q"])[0]


def warning(*rows, **options):
    [entry] = spied(*rows, **options)[1].manifest["warnings"]
    assert entry["scenario"] == "stress"
    return entry["examples"][0]


def test_filters_combine_and_shocks_apply_in_the_order_of_their_rows():
    assert cells("pd", ("pd", "scale", 2, {"sector": "oil"})) == [0.02, 0.02, 0.06, 0.4]
    assert cells("pd", ("pd", "set", 1, {"portfolio_id": "q", "obligor_id": "a"})) == [0.01, 0.02, 1, 0.4]
    assert cells("exposure", ("exposure", "shift", 1), ("exposure", "scale", 2)) == [4, 6, 8, 10]
    assert cells("exposure", ("exposure", "scale", 2), ("exposure", "shift", 1)) == [3, 5, 7, 9]
    assert cells("pd", ("pd", "scale", 4), ("pd", "scale", 0.25)) == BOOK["pd"]


def test_downgrades_do_not_cascade():
    notch = [("rating", "set", "B", {"rating": "A"}), ("rating", "set", "C", {"rating": "B"})]
    assert cells("rating", *notch, book=RATED, ratings=RATINGS) == ["B", "C", "B", "C"]
    doubled = ("ratings.pd", "scale", 2, {"rating": "C"})
    assert cells("pd", doubled, table="ratings", book=RATED, ratings=RATINGS) == [0.01, 0.02, 0.2]


@pytest.mark.parametrize(
    ("shock", "lgd"),
    [(("lgd", "scale", 1.5), [0.75, 0.9, 0.15, 0.75]), (("recovery", "shift", 0.1), [0.4, 0.5, 0, 0.4])],
)
def test_lgd_and_recovery_are_one_figure(shock, lgd):
    book = BOOK | {"lgd": [0.5, None, None, 0.5], "recovery": [None, 0.4, 0.9, 0.5]}
    assert loss_given_default(spied(shock, book=book)[0].tables["obligors"]) == pytest.approx(lgd)


def test_defaults_tenors_and_whole_numbers():
    assert cells("prepay_probability", ("prepay_probability", "shift", 0.1)) == [0.1] * 4
    assert cells("count", ("count", "scale", 3, {"sector": "tech"})) == [None, 3, None, None]
    curves = BOOK | {"pd": [0.01, None, None, None], "pd_1y": [None, 0.01, 0.02, None], "pd_3y": [None, 0.1, None, 0.2]}
    assert cells("pd_3y", ("pd", "scale", 2), book=curves) == [None, 0.2, None, 0.4]
    assert cells("pd_1y", ("pd", "scale", 2), book=curves) == [None, 0.02, 0.04, None]
    assert "3 row(s) of obligors whose model it does not reach: pd_curve" in warning(("pd", "set", 0.5), book=curves)
    assert "1 row(s) of obligors that leave it empty" in warning(("pd_3y", "scale", 2), book=curves)


def test_rows_that_a_shock_cannot_reach_are_counted():
    for operation in ("scale", "set"):
        assert "UNSHOCKED (2 row(s) of obligors whose model it does not reach: hazard" in warning(
            ("pd", operation, 0.5), book=MIXED
        )
    assert cells("hazard_rate", ("pd", "scale", 2), ("hazard_rate", "scale", 2), book=MIXED) == [None, None, 0.06, 0.08]
    assert "whose model it does not reach: hazard" in str(
        spied(("pd", "scale", 2), ("prepay_rate", "set", 0.1), book=MIXED)[1].manifest
    )
    assert "1 row(s) of obligors that leave it empty" in warning(
        ("maturity", "shift", 1), book=BOOK | {"maturity": [1, 2, 3, None]}
    )


def test_a_correlation_is_shocked_wherever_it_is_stated():
    own = pa.table({"portfolio_id": ["q"], "correlation": [0.3]})
    options = {"book": BOOK | {"correlation": [0.1, None, None, None]}, "portfolios": own}
    for target in ("correlation", "dependence.correlation"):
        assert cells("correlation", (target, "scale", 2), **options) == [0.2, None, None, None]
        assert [each.correlation for each in copulas((target, "scale", 2), **options).values()] == [0.6, 0.4]
        oil = (target, "shift", 0.1, {"sector": "oil"})
        assert cells("correlation", oil, **options) == [0.2, None, 0.4, None]
        assert cells("correlation", (target, "scale", 2), oil, (target, "scale", 0.5), **options) == [
            0.15,
            None,
            0.35,
            None,
        ]
    only = copulas(("dependence.correlation", "set", 0.5, {"portfolio_id": "p"}))
    assert (only["p"].correlation, only["q"].correlation) == (0.5, 0.2)
    assert cells("correlation", ("correlation", "set", "basel"), **options) == [None] * 4


def test_other_dependence_settings():
    own = pa.table({"portfolio_id": ["q"], "copula": ["clayton"], "theta": [1.0]})
    assert "1 portfolio(s) with copula 'gaussian'" in warning(("dependence.theta", "scale", 2), portfolios=own)
    assert "2 row(s) of obligors whose copula" in warning(("correlation", "scale", 2), portfolios=own)
    clayton = copula("clayton", theta=2.0)
    assert copulas(("dependence.theta", "scale", 2), portfolios=own)["q"] == clayton
    switch = [("dependence.copula", "set", "clayton"), ("dependence.kendall_tau", "set", 0.5)]
    assert copulas(*switch, portfolios=own) == {"p": clayton, "q": clayton}


def test_job_keys_and_other_workloads():
    shard = spied(("market.rate", "shift", 0.01), ("market.rate", "scale", 2), ("method.paths", "set", 1000))[0]
    assert (shard.settings.market.rate, shard.settings.method.paths) == (0.02, 1000)
    options = {"table": "reserves", "book": None, "reserves": RESERVES}
    assert cells("claim_rate", ("claim_rate", "scale", 2, {"reserve_id": "s"}), **options) == [1, 2]


@pytest.mark.parametrize(
    ("shock", "options", "message"),
    [
        (("pd", "scale", 3), {}, "row 4, in 'q', id 'b', column pd, value 1.2000000000000002: is above 1 once shocked"),
        (("pd", "shift", -0.015), {}, "row 1, in 'p', id 'a', column pd"),
        (("correlation", "scale", 6), {}, "dependence.correlation = 1.2"),
        (("count", "scale", 1.5, {"sector": "tech"}), {}, "is no whole number"),
        (("horizon.years", "shift", -1), {}, "horizon.years = 0.0 must be greater than 0"),
        (("pd", "scale", 2, {"sector": "Oil"}), {}, "changes nothing (no row has sector 'Oil')"),
        (("pd", "scale", 2, {"portfolio_id": "z"}), {}, "changes nothing"),
        (("dependence.correlation", "set", 0.1, {"portfolio_id": "z"}), {}, "changes nothing"),
        (("pd", "scale", 2), {"book": RATED, "ratings": RATINGS}, "shock ratings.pd"),
        (("rating", "set", "C"), {"book": BOOK | {"rating": ["A"] * 4}}, "changes nothing"),
        (("rating", "set", "Z", {"rating": "B"}), {"book": RATED, "ratings": RATINGS}, "is not in the input"),
        (("correlation", "scale", 2), {"dependence": GAUSSIAN | {"correlation": "basel"}}, "changes nothing"),
        (("dependence.theta", "scale", 2), {}, "which has no theta"),
        (("method.paths", "scale", 2), {}, "has no value in the job"),
        (("market.rate", "shift", 0.01, {"portfolio_id": "p"}), {}, "holds for the whole job"),
        (("dependence.lgd_correlation", "set", 0.1, {"sector": "oil"}), {}, "holds for a whole portfolio"),
        (("exposur", "scale", 2), {}, "did you mean 'exposure'?"),
        (("output.path", "set", "x"), {}, "is not a column"),
        (("portfolio_id", "set", "p"), {}, "cannot be shocked"),
        (("sector", "scale", 2), {}, "use set"),
        (("pd", "scale", "nan"), {}, "must be a number"),
        (("pd", "scale", 2, {"contract_id": "r"}), {}, "cannot be chosen by contract_id"),
    ],
)
def test_mistakes_name_their_scenario(shock, options, message):
    with pytest.raises(InputError) as caught:
        spied(shock, **options)
    assert {problem.scenario for problem in caught.value.problems} == {"stress"}
    assert message in str(caught.value) and str(caught.value).startswith("scenario 'stress'")


def test_contracts_without_a_rate_of_their_own_start_from_the_jobs():
    calls = {"contract_id": ["a", "b"], "contract": ["call"] * 2, "model": ["black_scholes"] * 2, "rate": [0.05, None]}
    calls |= {name: [1.0] * 2 for name in ("spot", "strike", "maturity", "volatility")}
    options = {"table": "contracts", "book": None, "contracts": pa.table(calls), "sections": {"market": {"rate": 0.02}}}
    assert cells("rate", ("rate", "shift", 0.01), **options) == [0.06, 0.03]
    assert cells("rate", ("market.rate", "shift", 0.01), **options) == [0.06, None]
    assert cells("rate", ("market.rate", "scale", 2, {"contract_id": "b"}), **options) == [0.05, 0.04]
    assert cells("volatility", ("volatility", "scale", 0.5), **options) == [0.5, 0.5]


def test_base_is_reserved_and_an_unknown_filter_is_noticed():
    with pytest.raises(InputError, match="the name of the unshocked case"):
        spied(("pd", "scale", 2), scenarios=shocks(("pd", "scale", 2), scenario="Base"))
    [entry] = spied(("pd", "scale", 2, {"country": "FR", "comment": "why"}))[1].manifest["warnings"]
    assert "column country: is ignored and filters nothing" in entry["examples"][0]


@pytest.mark.parametrize("stored", [False, True])
def test_a_group_that_fails_in_one_scenario_is_left_out_of_all(tmp_path, stored):
    table = toy.changed(toy.items(), "amount", {0: 1.0, 10: 14.0, 20: 8.0, 30: -1.0})
    scenarios = pa.concat_tables([shocks(("amount", "shift", -1), scenario="z"), shocks(("amount", "shift", -2))])
    results = toy.run({"items": table, "scenarios": scenarios}, tmp_path if stored else None, reject=True)
    totals, rejected = results["totals"].to_pydict(), results["rejected"].to_pydict()
    assert totals["scenario"] == ["base"] * 17 + ["z"] * 17 + ["stress"] * 17
    assert totals["total"][17:] == [total - shift for shift in (5, 10) for total in totals["total"][:17]]
    assert (rejected["scenario"], rejected["group"]) == (["base", "stress", "z"], ["b6", "b0", "b2"])
    assert [(entry["scenario"], entry["count"]) for entry in results.manifest["warnings"]] == [("z", 1)]


def test_a_scenario_equals_the_edited_job_and_is_shown_beside_the_base_case(capsys):
    stress = shocks(("pd", "scale", 2), ("correlation", "set", 0.4))
    results = riskbatch.run({"inputs": {"obligors": pa.table(BOOK), "scenarios": stress}, "dependence": GAUSSIAN})
    edited = pa.table(BOOK | {"pd": [2 * pd for pd in BOOK["pd"]]})
    for scenario, book, correlation in (("base", pa.table(BOOK), 0.2), ("stress", edited, 0.4)):
        alone = riskbatch.run({"inputs": {"obligors": book}, "dependence": GAUSSIAN | {"correlation": correlation}})
        for name, table in alone.items():
            own = results[name].filter(pc.field("scenario") == scenario)
            assert own.drop_columns("scenario").equals(table.drop_columns("scenario"))
    show_run(results, WORKLOADS, "results")
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["portfolio", "base", "stress"] in lines and ["expected", "loss", "0.84500", "1.69000"] in lines


def test_a_rating_filter_meets_every_spelling_that_the_book_may_use():
    book, shock = BOOK | {"rating": ["BB+", "bb+", "BB +", None]}, ("exposure", "set", 0, {"rating": "BB+"})
    assert cells("exposure", shock, book=book) == [0, 0, 0, 4]
    book, shock = RATED | {"rating": ["A", "a", "b", "B"]}, ("exposure", "set", 0, {"rating": "a"})
    assert cells("exposure", shock, book=book, ratings=RATINGS) == [0, 0, 3, 4]
    by_case = RATINGS.set_column(0, "rating", pa.array(["A", "a", "B"]))
    assert cells("exposure", shock, book=book, ratings=by_case) == [1, 0, 3, 4]


def test_a_shock_to_the_market_rate_reaches_the_obligors_own_rates():
    stocks = {name: [1.0] * 4 for name in ("spot", "volatility", "hazard_scale", "hazard_power")}
    book = BOOK | stocks | {"pd": [None] * 4, "model": ["power_intensity"] * 4, "rate": [0.05, None, 0.0, None]}
    options = {"book": book, "sections": {"market": {"rate": 0.02}}}
    assert cells("rate", ("market.rate", "shift", 0.01), **options) == [0.06, None, 0.01, None]
    assert cells("rate", ("rate", "shift", 0.01), **options) == [0.06, 0.03, 0.01, 0.03]


def test_tranches_and_pools_that_a_shock_passes_over_are_noticed_and_so_is_a_repeated_row():
    tranches = pa.table({"portfolio_id": ["q"], "tranche_id": ["equity"], "attachment": [0.0], "detachment": [0.1]})
    curve = pa.table({"portfolio_id": ["q"], "detachment": [0.1], "base_correlation": [0.2]})
    options, up = {"tranches": tranches, "base_correlations": curve}, ("correlation", "shift", 0.1)
    assert "UNSHOCKED (1 portfolio(s) whose tranches are priced from base" in warning(up, **options)
    assert cells("base_correlation", up, ("base_correlation", "shift", 0.1), table="base_correlations", **options) == [
        0.3
    ]
    clock = {f"clock_{name}": [1.0] for name in ("start", "level", "reversion", "volatility")}
    pool = {"portfolio_id": ["z"], "model": ["birth"], "names": [20], "recovery": [0.4], "contagion": [0.1]}
    pools, doubled = pa.table(pool | clock | {"base_intensity": [0.2]}), ("pd", "scale", 1.5)
    assert "leaves the pools UNSHOCKED" in warning(doubled, ("lgd", "shift", 0.1), pools=pools)
    assert not spied(doubled, ("base_intensity", "scale", 1.5), pools=pools)[1].manifest["warnings"]
    assert "row 2, column target, value 'pd': repeats an earlier row" in warning(doubled, doubled)


@pytest.mark.parametrize(
    ("horizon", "rows", "dates"),
    [
        ({}, [("horizon.years", "set", 2.5)], [0.5, 1.5, 2.5]),
        ({"step": 2}, [("horizon.years", "set", 2.5)], [0.5, 2.5]),
        ({}, [("horizon.years", "scale", 3), ("horizon.step", "scale", 0.5)], [0.5, 1, 1.5, 2, 2.5, 3]),
    ],
)
def test_a_scenario_with_another_horizon_keeps_the_step_of_the_base_case(horizon, rows, dates):
    assert spied(*rows, sections={"horizon": horizon})[0].settings.horizon.dates().tolist() == dates


def test_a_book_of_ratings_and_pds_needs_a_shock_for_each():
    book, on_ratings = RATED | {"pd": [0.01, None, None, None]}, ("ratings.pd", "scale", 2)
    [entry] = spied(on_ratings, book=book, ratings=RATINGS)[1].manifest["warnings"]
    assert "UNSHOCKED (1 row(s) of obligors whose model it does not reach: pd)" in entry["examples"][0]
    assert not spied(on_ratings, ("pd", "scale", 2), book=book, ratings=RATINGS)[1].manifest["warnings"]


def test_a_factor_that_looks_like_a_percentage_change_warns():
    for value in ("20%", "+20%", "+150%"):
        [entry] = spied(("pd", "scale", value))[1].manifest["warnings"]
        assert "is read as the factor itself" in entry["examples"][0]
    assert cells("pd", ("pd", "scale", "200%")) == [0.02, 0.04, 0.06, 0.8]


def test_a_rate_in_percent_warns_in_the_job_and_in_a_scenario():
    [shocked] = spied(("market.rate", "shift", 3))[1].manifest["warnings"]
    [given] = spied(("pd", "scale", 2), sections={"market": {"rate": 3}})[1].manifest["warnings"]
    assert (shocked["scenario"], given["scenario"]) == ("stress", "base")
    assert all("market.rate = 3 is read as 300% a year" in entry["examples"][0] for entry in (shocked, given))
