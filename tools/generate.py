"""The repository's files that are made from the declarations. `make schemas` writes them."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from riskbatch.batch.runner import input_schemas, result_schemas
from riskbatch.batch.workloads import WORKLOADS
from riskbatch.job.inputs import Input
from riskbatch.job.settings import Settings
from riskbatch.storage.write import SCENARIO
from riskbatch.tables.describe import JSON_DIALECT, Json, cell_schema, column_grid, json_text, row_schema
from riskbatch.tables.schema import Column, TableSchema

_INTRODUCTION = """\
# Tables

`make schemas` generates this page from the declarations in the code; `riskbatch schema TABLE` prints the same.

Rates and probabilities are decimals, and times are years. Rows of different models share a table, and leave empty
the cells that their model does not use. [jobs.md](jobs.md) says how inputs are read, and [results.md](results.md)
how results are stored.
"""


def generated_files() -> dict[str, str]:
    """Their text, by path within the repository."""
    inputs = input_schemas(WORKLOADS)
    results = [replace(table, columns=(SCENARIO, *table.columns)) for table in result_schemas(WORKLOADS).values()]
    return {
        "docs/tables.md": "\n".join(_page(list(inputs.values()), results)),
        "schemas/job.json": json_text(_job_schema(inputs)),
        **{f"schemas/{t.name}.json": json_text(row_schema(t, is_input=True)) for t in inputs.values()},
        **{f"schemas/{t.name}.json": json_text(row_schema(t, is_input=False)) for t in results},
    }


def _job_schema(inputs: dict[str, TableSchema]) -> Json:
    schema = Settings.model_json_schema()
    described = Input.model_json_schema()
    described["properties"]["path"]["type"] = "string"
    schema["$defs"]["Input"] = described
    either = {"anyOf": [{"type": "string"}, {"$ref": "#/$defs/Input"}]}
    tables = {name: {"description": table.summary, **either} for name, table in inputs.items()}
    closed = {"type": "object", "additionalProperties": False}
    schema["properties"] = {"inputs": closed | {"properties": tables, "minProperties": 1}, **schema["properties"]}
    schema["properties"]["dependence"] |= closed | {"properties": _dependence_keys(inputs["portfolios"])}
    return {"$schema": JSON_DIALECT, **schema, "title": "riskbatch job", "required": ["inputs"]}


def _dependence_keys(portfolios: TableSchema) -> Json:
    """The columns of `portfolios` are the keys of `[dependence]`; copulas may give one key different ranges."""
    forms: dict[str, list[Json]] = {}
    for column in portfolios.all_columns:
        if column.name != portfolios.group_column:
            known = forms.setdefault(column.name, [])
            if cell_schema(column) not in known:
                known.append(cell_schema(column))
    if portfolios.variants:
        forms["copula"] = [{"enum": [variant.name for variant in portfolios.variants]}]
    return {name: known[0] if len(known) == 1 else {"anyOf": known} for name, known in forms.items()}


def _page(inputs: list[TableSchema], results: list[TableSchema]) -> Iterator[str]:
    yield _INTRODUCTION
    for title, tables in (("Inputs", inputs), ("Results", results)):
        yield f"- {title}: " + ", ".join(f"[{table.name}](#{table.name})" for table in tables)
    for title, tables in (("Inputs", inputs), ("Results", results)):
        yield f"\n## {title}"
        for table in tables:
            yield f"\n### {table.name}\n\n{table.summary}"
            yield from _grid(table.columns, is_input=tables is inputs)
            for variant in table.variants:
                yield f"\n#### {table.name}: {variant.name}\n\n{variant.summary}"
                yield from _grid(variant.columns, is_input=True)
    yield ""


def _grid(columns: Iterable[Column], *, is_input: bool) -> Iterator[str]:
    headers, rows = column_grid(columns, is_input=is_input)
    if rows:
        yield f"\n| {' | '.join(headers)} |\n|{'---|' * len(headers)}"
    for name, *facts in rows:
        escaped = (fact.replace("|", r"\|").replace("*", r"\*").replace("<", "&lt;") for fact in facts)
        yield f"| `{name}` | {' | '.join(escaped)} |"


def write_files(root: Path) -> None:
    files = {root / name: text for name, text in generated_files().items()}
    for stale in set(root.glob("schemas/**/*.json")) - set(files):
        stale.unlink()
    for path, text in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    write_files(Path(__file__).parents[1])
