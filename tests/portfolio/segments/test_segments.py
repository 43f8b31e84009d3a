"""Segments against every outcome of small books, and against the tables that they must agree with."""

import itertools

import numpy as np
import pytest
from scipy import stats

import riskbatch
from tests.portfolio.book.accounts import TODAY, by_obligor, owed, period_ends, random_loans, table_of
from tests.portfolio.enumeration import tail_weights

LEVELS, YEARS, CORRELATION = [0.9, 0.995], 1.5, 0.3
GAUSSIAN = {"copula": "gaussian", "correlation": CORRELATION}
SHARES = ("expected_loss", "loss_std", "value_at_risk", "expected_shortfall")
pytestmark = pytest.mark.filterwarnings("ignore::riskbatch.AccuracyWarning")


def run(loans, columns=("desk", "region"), schedules=(), contributions=False, **sections):
    job = {
        "inputs": {name: table_of(rows) for name, rows in {"obligors": loans, "schedules": schedules}.items() if rows},
        "horizon": {"years": YEARS},
        "market": {"date": TODAY},
        "dependence": GAUSSIAN,
        "measures": {"levels": LEVELS, "segments": list(columns), "contributions": contributions},
    }
    return riskbatch.run(job | sections, workers=0)


def labelled(loans, seed):
    stream = np.random.default_rng(seed)
    return [
        loan | {"desk": "abc"[(seed + place) % 3], "region": [None, "north", "south"][stream.integers(3)]}
        for place, loan in enumerate(loans)
    ]


def small_book(kind, seed):
    stream = np.random.default_rng(seed)
    curves = [{"pd": pd} for pd in stream.uniform(0.02, 0.15, 4 if kind == "repaying" else 6)]
    if kind == "repaying":
        loans, schedules = random_loans(seed, curves)
        return labelled(
            [loan | {"payments_per_year": min(loan["payments_per_year"], 2)} for loan in loans], seed
        ), schedules
    loans = []
    for name, curve in enumerate(curves):
        for loan_id in range(stream.integers(1, 4)):
            exposure = round(stream.lognormal(5), 2) if kind == "cents" else 10.0 * stream.integers(1, 6)
            loan = {
                "obligor_id": f"n{name}",
                "loan_id": str(loan_id),
                "exposure": exposure,
                "lgd": stream.choice([0.5, 1]),
            }
            loans.append(loan | curve | ({"maturity": stream.choice([0.5, 3])} if kind == "maturing" else {}))
    if kind == "counted":
        loans = [loan | {"count": 3 if loan["obligor_id"] == "n1" else 1} for loan in loans]
    return labelled(loans, seed), []


def enumerated(loans, schedules):
    """Each outcome's probability, and what each loan and its copies lose in it."""
    factor = np.linspace(-8, 8, 161)
    chances, losses = stats.norm.pdf(factor)[:, None], np.zeros((1, len(loans)))
    for own in by_obligor(loans):
        ends = np.array(period_ends(own, YEARS, schedules))
        thresholds = stats.norm.ppf([0, *(1 - (1 - own[0]["pd"]) ** ends), 1])
        given = np.diff(stats.norm.cdf((thresholds - CORRELATION**0.5 * factor[:, None]) / (1 - CORRELATION) ** 0.5))
        lost = np.array([[owed([loan], end, schedules)[1] * (loan in own) for loan in loans] for end in ends])
        for _ in range(own[0].get("count", 1)):
            chances = (chances[:, :, None] * given[:, None]).reshape(len(factor), -1)
            losses = (losses[:, None] + np.vstack([lost, 0 * lost[:1]])).reshape(-1, len(loans))
    return chances.sum(axis=0) / chances.sum(), losses


def true_figures(probabilities, whole, own, level):
    (quantile, tail), (alone, own_tail) = (tail_weights(loss, probabilities, level) for loss in (whole, own))
    centred, at = whole - probabilities @ whole, probabilities * np.isclose(whole, quantile, rtol=1e-12, atol=0)
    return {
        "expected_loss": probabilities @ own,
        "loss_std": probabilities @ (own * centred) / np.sqrt(probabilities @ centred**2),
        "value_at_risk": at @ own / at.sum(),
        "expected_shortfall": (probabilities * tail) @ own / (1 - level),
        "standalone_value_at_risk": alone,
        "standalone_expected_shortfall": (probabilities * own_tail) @ own / (1 - level),
    }


def assert_adds_up(results):
    rows, [moments] = results["segments"].to_pylist(), results["summary"].to_pylist()
    for risk, column in itertools.product(results["risk"].to_pylist(), {row["segment_column"] for row in rows}):
        own = [row for row in rows if (row["level"], row["segment_column"]) == (risk["level"], column)]
        for name in ("exposure", *SHARES, "economic_capital"):
            assert sum(row[name] for row in own) == pytest.approx((moments | risk)[name], rel=1e-9), name


@pytest.mark.parametrize("method", ["recursion", "simulation"])
@pytest.mark.parametrize("kind", ["whole", "counted", "cents", "maturing", "repaying"])
def test_figures_lie_within_their_errors_of_all_outcomes(kind, method):
    for seed in range(2 if method == "simulation" else 5):
        loans, schedules = small_book(kind, seed)
        probabilities, losses = enumerated(loans, schedules)
        settings = {"name": method} | ({"paths": 60_000} if method == "simulation" else {})
        results = run(loans, schedules=schedules, method=settings)
        assert_adds_up(results)
        for row in results["segments"].to_pylist():
            is_in = [(loan[row["segment_column"]] or "(empty)") == row["segment"] for loan in loans]
            for name, true in true_figures(probabilities, losses.sum(axis=1), losses @ is_in, row["level"]).items():
                # Where amounts have no unit, a share of VaR is a mean over the losses near it, not one outcome's.
                if name != "value_at_risk" or (method == "recursion" and kind not in ("cents", "repaying")):
                    allowed = row[f"{name}_error"] * (5 if method == "simulation" else 1) + 1e-7 * abs(true) + 1e-9
                    assert abs(row[name] - true) <= allowed, (seed, name, row)


def large_book(names, seed=3):
    curves = [{"pd": pd} for pd in np.random.default_rng(seed).uniform(0.005, 0.05, names)]
    loans, schedules = random_loans(seed, curves)
    return labelled(loans, seed), schedules


@pytest.mark.parametrize(
    "sections",
    [
        {},
        {"method": {"name": "large_pool"}},
        {"method": {"name": "large_pool"}, "dependence": {"copula": "independent"}},
        {"method": {"name": "simulation", "paths": 4000}},
        {"dependence": GAUSSIAN | {"correlation": 1}},
    ],
    ids=["recursion", "pool", "certain", "simulation", "comonotone"],
)
@pytest.mark.parametrize("repays", [False, True])
def test_asking_for_segments_changes_no_other_table(sections, repays):
    loans, schedules = large_book(12) if repays else small_book("cents", 1)
    for contributions in (False, True):
        plain, split = (run(loans, names, schedules, contributions, **sections) for names in ([], ["desk"]))
        assert set(split) - set(plain) == {"segments"} or not plain["segments"].num_rows
        assert all(split[name].equals(table) for name, table in plain.items() if name != "segments")
        assert_adds_up(split)


def test_the_error_of_capital_is_that_of_its_own_level():
    for row in run(small_book("cents", 1)[0], method={"name": "simulation", "paths": 2048})["segments"].to_pylist():
        assert row["economic_capital_error"] == pytest.approx(row["value_at_risk_error"] + row["expected_loss_error"])


def test_in_a_large_pool_a_share_is_the_stand_alone_figure():
    """All segments then rise with one factor, so nothing diversifies."""
    loans, _ = large_book(30)
    for row in run(loans, method={"name": "large_pool"})["segments"].to_pylist():
        for name in ("value_at_risk", "expected_shortfall"):
            assert row[name] == pytest.approx(row[f"standalone_{name}"], rel=2e-4)


def test_loans_of_names_that_are_summed_by_moments_get_their_own_shares():
    """Each obligor has a short and a long loan, and there are so many that the book is nearly a large pool."""
    terms = {"short": 0.25, "long": 3.0}
    loans = [
        {"obligor_id": f"n{name}", "loan_id": desk, "desk": desk, "maturity": maturity, "count": 20_000}
        | {"exposure": 1.37 + name, "lgd": 0.43, "pd": 0.01 * (1 + name % 3)}
        for name in range(12)
        for desk, maturity in terms.items()
    ]
    fine, pool = (run(loans, ["desk"], method={"name": name})["segments"] for name in ("recursion", "large_pool"))
    for name in SHARES:
        np.testing.assert_allclose(fine[name], pool[name], rtol=2e-3)


def test_a_segment_of_whole_obligors_has_the_sum_of_their_contributions():
    loans = [loan | {"sector": f"s{int(loan['obligor_id'][1:]) % 3}"} for loan in large_book(20)[0]]
    results = run(loans, ["sector", "desk"], contributions=True)
    names = results["contributions"].to_pylist()
    for row in results["segments"].to_pylist():
        own = [name for name in names if (name["level"], name["sector"]) == (row["level"], row["segment"])]
        for name in SHARES if own else ():
            assert row[name] == pytest.approx(sum(obligor[name] for obligor in own), rel=1e-9)


@pytest.mark.parametrize("short", [3.0, 0.5], ids=["bullets", "maturing"])
def test_a_loan_has_its_part_of_its_obligors_random_lgd(short):
    """The secured loan has no deviation of its own, and the unsecured one loses three times as much."""
    loan = {"obligor_id": "a", "exposure": 100.0, "pd": 0.2, "maturity": 3.0}
    loans = [
        loan | {"loan_id": "1", "desk": "secured", "lgd": 0.2, "lgd_std": 0.0},
        loan | {"loan_id": "2", "desk": "unsecured", "lgd": 0.6, "lgd_std": 0.3},
        loan | {"obligor_id": "b", "loan_id": "1", "desk": "other", "lgd": 0.5, "lgd_std": 0.0, "maturity": short},
    ]
    rows = run(loans, ["desk"], method={"paths": 100_000})["segments"].to_pylist()
    default, spread = 1 - 0.8**YEARS, 0.4 * 0.6 / 0.15**2 - 1
    for row in rows:
        if part := {"secured": 0.25, "unsecured": 0.75}.get(row["segment"]):
            true = part * 200 * stats.beta(0.4 * spread, 0.6 * spread).isf((1 - row["level"]) / default)
            assert row["standalone_value_at_risk"] == pytest.approx(true, abs=5 * row["standalone_value_at_risk_error"])


def test_each_portfolio_has_only_its_own_segments_and_one_alone_is_the_whole():
    loan = {"exposure": 10.0, "lgd": 1.0, "pd": 0.1}
    cells = [("p", "a", 7, 10.0), ("p", "b", None, 10.0), ("p", "c", 12, 0.0), ("q", "a", 12, 30.0)]
    loans = [loan | dict(zip(("portfolio_id", "obligor_id", "desk", "exposure"), row, strict=True)) for row in cells]
    rows = [row for row in run(loans, ["desk"])["segments"].to_pylist() if row["level"] == LEVELS[-1]]
    assert [(row["portfolio_id"], row["segment"], row["standalone_value_at_risk"]) for row in rows] == [
        ("p", "12", 0),
        ("p", "7", 10),
        ("p", "(empty)", 10),
        ("q", "12", 30),
    ]


def test_too_many_segments_are_refused_with_the_mend():
    loans = [{"obligor_id": f"n{n}", "exposure": 1.0, "lgd": 1.0, "pd": 0.1, "desk": f"d{n:04}"} for n in range(1001)]
    with pytest.raises(riskbatch.InputError, match=r"(?s)d1000.*more than 1,000 segments.*measures\.contributions"):
        run(loans, ["desk"])


def test_a_segment_of_firms_stands_alone_as_a_book_of_them_would():
    firm = {"exposure": 10.0, "lgd": 0.5, "model": "black_cox", "asset_value": 1.0, "drift": 0.0, "volatility": 0.25}
    loans = [firm | {"obligor_id": f"n{n}", "default_barrier": 0.5, "desk": "ab"[n % 2]} for n in range(4)]
    sections = {"dependence": GAUSSIAN | {"copula": "structural"}, "method": {"paths": 20_000}}
    results, alone = run(loans, ["desk"], **sections), run(loans[::2], [], **sections)["risk"].to_pylist()[-1]
    assert_adds_up(results)
    row = results["segments"].to_pylist()[-1]
    error = np.hypot(row["standalone_expected_shortfall_error"], alone["expected_shortfall_error"])
    assert row["standalone_expected_shortfall"] == pytest.approx(alone["expected_shortfall"], abs=5 * error + 1e-9)
