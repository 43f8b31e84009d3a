"""Every case of every .jsonl file in tests/reference/ or below it. A new file needs no entry here."""

import warnings

import pytest

import riskbatch
from tests.reference_cases import FOLDER, Run, misses, runs_in
from tests.shared_data import shared_file

RUNS = [
    pytest.param(run, id=f"{file.stem}:{run.name}") for file in sorted(FOLDER.rglob("*.jsonl")) for run in runs_in(file)
]


@pytest.mark.parametrize("run", RUNS)
def test_reference_values(run):
    assert run.checks
    assert misses(run, lambda path: shared_file(path.removeprefix("data/"))) == []


def test_a_case_gives_exactly_the_accuracy_warnings_that_it_lists(monkeypatch):
    monkeypatch.setattr(riskbatch, "run", lambda job: warnings.warn("too coarse", riskbatch.AccuracyWarning, 2))
    assert misses(Run("case", {}, {}), None) == ["unexpected warning: too coarse"]
    assert misses(Run("case", {}, {}, warnings=[("too", "coarse")]), None) == []
    assert misses(Run("case", {}, {}, warnings=[("coarse",), ("slow",)]), None) == ["no warning says: ('slow',)"]
