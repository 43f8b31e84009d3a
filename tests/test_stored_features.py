"""Every feature's results can be updated to, compared and exported; those of rich jobs are reported too."""

import re

import pytest

import riskbatch
from tests import features, insurer_features
from tests.batch.update.folders import Desk
from tests.cli.test_commands import command  # noqa: F401
from tests.comparison.books import explained

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CAUSES = {
    **dict.fromkeys(("schedules", "counts", "maturity dates", "annuities", "undrawn"), "exposure"),
    **dict.fromkeys(("ratings", "firms"), "default_probability"),
    **dict.fromkeys(("clayton", "creditrisk plus", "sectors", "factor columns", "own correlations"), "dependence"),
    "random lgd": "lgd",
    "large pool": "other",
}
"""Features that `explain` must put down to one cause alone."""
RICH_PORTFOLIOS = [
    ("migration", "annuities", "factor columns", "random lgd", "segments", "basel", "loans", "currencies"),
    ("isda", "double t", "baskets", "base correlations", "sensitivities", "discount curve", "portfolios"),
    ("creditrisk plus", "loadings", "maturity dates", "undrawn", "counts", "segments", "basel", "currencies"),
    ("schedules", "prepayment", "student t", "sectors", "tranches", "segments", "exit curves", "loans"),
]
RICH_INSURER = ("observed claims", "excess of loss", "quota share", "stop loss", "companies", "scenarios", "rejection")


def old_and_new(folder, *jobs):
    """A desk for each job. Both results folders hold the results of the first."""
    desks = []
    for name, job in zip(("old", "new"), jobs, strict=True):
        (folder / name).mkdir()
        desks.append(Desk(folder / name, job["inputs"], {key: job[key] for key in job.keys() - {"inputs"}}))
        desks[0].run(desks[-1].out)
    return desks


def check_outputs(command, out, *commands):  # noqa: F811
    for name, *options in (("export",), *commands):
        assert command(name, str(out), *options)[0] == 0
    assert {path.stem for path in (out / "export").glob("*.csv")} == set(riskbatch.load(out))
    for page in out.glob("report.html"):
        assert not re.search(r">\s*(nan|None)\s*<", page.read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", features.FEATURES)
def test_a_portfolio_gains_a_feature_overnight(name, tmp_path, command):  # noqa: F811
    old, new = old_and_new(tmp_path, features.job_with(), features.job_with(name))
    new.update()
    if name in CAUSES:
        assert explained(old, new)[1] == {"p": {CAUSES[name]}}
    else:
        assert len(riskbatch.compare(old.out, new.out)["differences"])
    check_outputs(command, new.out)


@pytest.mark.parametrize("name", insurer_features.FEATURES)
def test_an_insurer_gains_a_feature_overnight(name, tmp_path, command):  # noqa: F811
    old, new = old_and_new(tmp_path, insurer_features.job_with(), insurer_features.job_with(name))
    new.update()
    changes = riskbatch.compare(old.out, new.out, explain=True)["changes"].to_pylist()
    is_moved = any(abs(row["change"] or 0.0) > 1e-4 for row in changes)
    assert is_moved == (insurer_features.FEATURES[name].kind in ("book", "method"))
    check_outputs(command, new.out)


@pytest.mark.parametrize("names", RICH_PORTFOLIOS, ids=lambda names: names[0])
def test_a_rich_portfolio_is_updated_explained_and_reported(names, tmp_path, command):  # noqa: F811
    jobs = [features.job_with(*names, "contributions", "scenarios", "rejection") for _ in range(2)]
    old, new = old_and_new(tmp_path, *jobs)
    for row in new.tables["obligors"]:
        row["lgd"] *= 1.2
    assert new.update()[0] > 0
    assert explained(old, new)[1] == {"p": {"lgd"}}
    check_outputs(command, new.out, ("report",), ("export", "--format", "xlsx"))


def test_a_rich_insurer_is_updated_compared_and_reported(tmp_path, command):  # noqa: F811
    old, new = old_and_new(tmp_path, *(insurer_features.job_with(*RICH_INSURER) for _ in range(2)))
    new.tables["treaties"][0]["retention"] = 1.0
    assert new.update()[0] > 0
    changes = riskbatch.compare(old.out, new.out, out=tmp_path / "comparison")["changes"].to_pylist()
    assert {row["table"] for row in changes if row["change"]} >= {"reserve_risk", "treaty_results", "company_risk"}
    assert not any(row["change"] for row in changes if row["figure"].startswith("gross_"))
    check_outputs(command, new.out, ("report",), ("export", "--format", "xlsx"))
    check_outputs(command, tmp_path / "comparison")
