"""What was written against a release keeps working. Never edit a release's file of facts; add one for a new release."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import riskbatch
from riskbatch.contracts import prices
from riskbatch.dependence import copula
from riskbatch.models import exit_curves
from riskbatch.portfolio import distribution
from tests.release.surface import REQUIRED, surface

HERE = Path(__file__).parent


def breaks(released, current):
    """A line for each fact that is gone, and for each new demand on a function, command or table of the release."""
    lost = [
        f"{name} lost: {fact}"
        for name, facts in released.items()
        for fact in sorted(facts - {REQUIRED} - current.get(name, set()))
    ]
    gone = [f"{name} is gone" for name in released if name not in current]
    demanded = [
        f"{name} is now required"
        for name, facts in current.items()
        if REQUIRED in facts - released.get(name, set()) and name.rpartition(" > ")[0] in released
    ]
    return gone + lost + demanded


@pytest.mark.parametrize("file", sorted(HERE.glob("*.tsv")), ids=lambda file: file.stem)
def test_functions_commands_job_keys_and_columns_are_kept(file):
    rows = (line.split("\t") for line in file.read_text(encoding="utf-8").splitlines())
    assert breaks({name: set(facts) for name, *facts in rows}, surface(HERE.parents[1])) == []


def test_additions_are_allowed_and_removals_changes_and_new_demands_are_not():
    released = {"job": {"object"}, "job > seed": {"integer", "default 0"}}
    assert not breaks(released, released | {"job > new": {"object"}, "job > new > path": {REQUIRED}})
    assert "job > seed is gone" in breaks(released, {"job": {"object"}})
    assert breaks(released, released | {"job > seed": {"integer", "default 1"}}) == ["job > seed lost: default 0"]
    assert breaks(released, released | {"job > new": {REQUIRED}}) == ["job > new is now required"]


def test_returned_objects_keep_their_attributes():
    assert isinstance(riskbatch.__version__, str) and issubclass(riskbatch.AccuracyWarning, UserWarning)
    curves = exit_curves("pd", [1, 2], pd=[0.1])
    assert curves.default.tolist() == [pytest.approx([0.1, 0.19])] and curves.prepay.tolist() == [[0, 0]]
    assert curves.default_error is None and curves.prepay_error is None
    law = distribution([10, 0], [0.1, 0.9])
    assert (law.values.tolist(), law.probabilities.tolist()) == ([0, 10], [0.9, 0.1])
    measures = law.mean(), law.std(), law.value_at_risk(level=0.95), law.expected_shortfall(level=0.8)
    assert measures == pytest.approx((1, 3, 10, 5))
    assert copula("independent").joint_default_probability([0.1, 0.2]) == pytest.approx(0.02)
    call = prices("call", "black_scholes", spot=100, strike=100, maturity=1, rate=0.03, volatility=0.2)
    assert call["price"] == pytest.approx([9.4134], abs=1e-4)


def test_problems_keep_their_attributes():
    with pytest.raises(riskbatch.InputError) as caught:
        exit_curves("pd", [1], pd=[2.0])
    [problem] = caught.value.problems
    assert isinstance(caught.value, ValueError) and problem.column == "pd"
    assert {"reason", "file", "row", "id", "group", "column", "value", "scenario"} <= set(dir(problem))


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        (["--version"], 0),
        (["init", "book.csv/below-a-file"], 1),
        (["check", "job.toml"], 2),
        (["check", "job.toml", "--set", "output.on_error=reject"], 3),
    ],
)
def test_exit_statuses(tmp_path, arguments, status):
    (tmp_path / "book.csv").write_text("portfolio_id,obligor_id,exposure,lgd,pd\nsound,a,1,1,0.1\nfaulty,b,-1,1,0.1\n")
    (tmp_path / "job.toml").write_text('[inputs]\nobligors = "book.csv"\n[dependence]\ncopula = "independent"\n')
    environment = os.environ | {"PYTHONPATH": str(Path(riskbatch.__file__).parents[1])}
    command = [sys.executable, "-m", "riskbatch", *arguments]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
