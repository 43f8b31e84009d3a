import json
import tomllib
from pathlib import Path

from jsonschema import Draft202012Validator

from riskbatch.batch.runner import input_schemas
from riskbatch.batch.workloads import WORKLOADS
from riskbatch.cli.init.starter import write_starter
from tools.generate import generated_files

ROOT = Path(__file__).parents[2]


def validator(name):
    schema = json.loads(generated_files()[f"schemas/{name}.json"])
    Draft202012Validator.check_schema(schema)
    return Draft202012Validator(schema)


def test_generated_files_are_current():
    paths = [ROOT / "docs/reference/tables.md", *ROOT.glob("schemas/**/*.json")]
    stored = {path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8") for path in paths}
    assert sorted({name for name, _ in stored.items() ^ generated_files().items()}) == [], "run `make schemas`"


def test_the_page_declares_each_column_of_the_models_once():
    section = generated_files()["docs/reference/tables.md"].partition("#### obligors: their columns")[2]
    section = section.partition("\n#")[0]
    columns = [column for model in input_schemas(WORKLOADS)["obligors"].variants for column in model.columns]
    assert {section.count(f"\n| `{column.name}` |") for column in columns if not column.by_tenor} == {1}
    assert [column.name for column in columns if column.description not in section.replace("\\", "")] == []


def test_the_job_schema_accepts_our_jobs_and_refuses_mistakes(tmp_path):
    write_starter(tmp_path)
    jobs = validator("job")
    for path in (tmp_path / "job.toml", *ROOT.glob("jobs/**/*.toml")):
        # Editors hand a date of TOML to the schema as text.
        jobs.validate(json.loads(json.dumps(tomllib.loads(path.read_text(encoding="utf-8")), default=str)))
    sound = {"inputs": {"obligors": {"path": "a"}}, "dependence": {"copula": "gaussian", "correlation": "basel"}}
    jobs.validate(sound)
    for mistake in ({"horizon": {"yeras": 1}}, {"dependence": {"copula": "normal"}}, {"inputs": {"book": "a"}}):
        assert not jobs.is_valid(sound | mistake)


def test_the_row_schema_binds_a_row_to_its_model():
    rows = validator("obligors")
    row = {"obligor_id": "a", "exposure": 1, "lgd": None, "recovery": 0.4, "model": "pd"}
    assert [rows.is_valid(row | more) for more in ({"pd": 0.1}, {"pd": 2}, {})] == [True, False, False]
