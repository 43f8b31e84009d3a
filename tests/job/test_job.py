from pathlib import Path

import numpy as np
import pytest

from riskbatch import InputError
from riskbatch.batch.cluster.executor import Progress
from riskbatch.batch.pipeline import Pipeline
from riskbatch.batch.runner import input_schemas
from riskbatch.batch.workloads import WORKLOADS
from riskbatch.job.job import load_job
from tests.batch.toy import FEES, ITEMS

SCHEMAS = {"items": ITEMS, "tranches": FEES}
INPUTS = {"inputs": {"items": "a.csv"}}


def test_a_file_anchors_its_paths_and_may_come_from_windows(tmp_path):
    (tmp_path / "job.toml").write_bytes(b'\xef\xbb\xbf[inputs]\r\nitems = "a.csv"\r\n[horizon]\r\nyears = 5\r\n')
    job = load_job(tmp_path / "job.toml", SCHEMAS)
    assert (job.folder, job.inputs["items"].data, job.settings.horizon.years, job.problems) == (
        tmp_path,
        "a.csv",
        5,
        (),
    )


def test_defaults_are_resolved_and_the_callers_mapping_is_left_alone():
    mapping = {"inputs": {"items": Path("a")}, "horizon": {"years": 3}, "measures": {"levels": np.array([0.99, 0.9])}}
    job = load_job(mapping, SCHEMAS)
    assert (job.settings.horizon.step, job.settings.measures.levels) == (3, (0.9, 0.99))
    assert load_job(mapping, SCHEMAS, ["inputs.tranches=t.csv"]).settings.horizon.step == 0.25
    assert mapping["inputs"] == {"items": Path("a")}


def test_overrides():
    overrides = [
        "dependence.copula=gaussian",
        "dependence.correlation = 0.3",
        "measures.levels=[0.5]",
        "inputs.items.units.share=percent",
        "inputs.items=day=2/b.csv",
        "output.path=2026-01-31",
    ]
    job = load_job(INPUTS, SCHEMAS, overrides)
    assert job.settings.dependence == {"copula": "gaussian", "correlation": 0.3}
    assert (job.settings.measures.levels, job.settings.output.path) == ((0.5,), "2026-01-31")
    assert (job.inputs["items"].data, job.inputs["items"].layout.units) == ("day=2/b.csv", {"share": "percent"})


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("horizon.yeras=5", "horizon.yeras is not a known key; did you mean 'years'?"),
        ("mesures.levels=[0.9]", "did you mean 'measures'?"),
        ("input.items=a", "did you mean 'inputs'?"),
        ("market.years=5", "it belongs under [horizon]"),
        ("horizon=5", "must be a section of keys"),
        ("horizon.years=0", "horizon.years = 0 must be greater than 0"),
        ("horizon.years=nan", "finite"),
        ("horizon.years=true", "horizon.years = true must be a number"),
        ("horizon.step=1e-300", "the limit is 4,000"),
        ("measures.levels=[99.9]", "looks like a percentage; write it as a decimal, 0.999"),
        ("measures.levels=0.99", "must be a list"),
        ("measures.levels=[]", "must be a list"),
        ("measures.levels=[0.9, 0.99, 0.9]", "lists 0.9 more than once"),
        ("output.on_error=skip", "must be 'fail' or 'reject'"),
        ("inputs.itmes=b.csv", "did you mean 'items'?"),
        ("inputs.items=3", "is of type int"),
        ("inputs.items.colums.amount=A", "inputs.items.colums is not a known key; did you mean 'columns'?"),
        ("inputs.items.columns.A=amount", 'write amount = "A"'),
        ("inputs.items.units.shar=bp", "did you mean 'share'?"),
        ("inputs.items.units.share=%", "must be 'bp', 'percent', 'decimal'"),
        ("inputs.items.units.amount=bp", "cannot be in bp"),
        ("inputs.items.defaults.amount=much", "must be a number"),
    ],
)
def test_each_mistake_gets_one_message_with_its_mend(override, message):
    [problem] = load_job(INPUTS, SCHEMAS, [override]).problems
    assert message in str(problem)


def test_all_mistakes_are_found_at_once():
    assert len(load_job({"horizon": {"yeras": 1, "step": -1}, "extra": 1}, SCHEMAS).problems) == 4


def test_jobs_that_cannot_be_read(tmp_path):
    (tmp_path / "bad.toml").write_text("[inputs]\nitems = a.csv\n")
    for job, message in [(tmp_path / "bad.toml", "line 2"), (tmp_path, "is a folder"), ("no.toml", "does not exist")]:
        with pytest.raises(InputError, match=message):
            load_job(job, SCHEMAS)
    with pytest.raises(InputError, match="write KEY=VALUE"):
        load_job(INPUTS, SCHEMAS, ["horizon.years"])


def test_a_tape_in_place_of_a_job_points_to_init():
    with pytest.raises(InputError, match="init DIR --from FILE"):
        load_job("tape.csv", SCHEMAS)


@pytest.mark.parametrize(
    ("key", "value"),
    [("loss", "migration"), ("segments", ["a"]), ("regulatory", True), ("sensitivities", True), ("companies", True)],
)
def test_a_measure_without_its_input_is_refused(key, value):
    [problem] = load_job(INPUTS | {"measures": {key: value}}, SCHEMAS).problems
    assert problem.reason.startswith(f"measures.{key} applies only to")


@pytest.mark.parametrize(
    ("table", "keys", "words"),
    [
        ("reserves", {}, "set measures.companies = true"),
        ("pools", {}, "applies only to obligors and companies"),
        ("reserves", {"measures": {"companies": True}}, None),
        ("reserves", {"dependence": {"copula": "independent"}}, None),
        ("obligors", {}, None),
    ],
)
def test_a_dependence_that_nothing_uses_warns(table, keys, words):
    job = {"inputs": {table: "a.csv"}, "dependence": {"copula": "gaussian", "correlation": 0.2}} | keys
    findings = Pipeline(load_job(job, input_schemas(WORKLOADS)), WORKLOADS, Progress()).findings
    assert [words in warning.reason for warning in findings.input_warnings] == [True] * bool(words)
