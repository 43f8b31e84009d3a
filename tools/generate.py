"""The repository's files that are made from the declarations. `make schemas` writes them."""

import ast
import inspect
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from riskbatch.batch.runner import input_schemas, result_schemas
from riskbatch.batch.workloads import WORKLOADS
from riskbatch.comparison.schemas import COMPARISON_TABLES
from riskbatch.dependence.factor_columns import FACTOR_KEYS
from riskbatch.job.inputs import Input
from riskbatch.job.settings import Section, Settings
from riskbatch.storage.write import SCENARIO
from riskbatch.tables.describe import JSON_DIALECT, Json, cell_schema, column_grid, json_text, row_schema
from riskbatch.tables.schema import Column, TableSchema

_INTRODUCTION = """\
# Tables

`make schemas` generates this page from the declarations in the code; `riskbatch schema TABLE` prints the same.

Rates and probabilities are decimals, and times are years. Rows of different models share a table, and leave empty
the cells that their model does not use. [Inputs](inputs.md) says how files are read, and [stored
results](results.md) how results are kept.

A table's models, contracts or copulas are listed with the columns that they take, the required ones in bold. Each of
those columns is then described once, with a further line only where its range, default or meaning differs.
"""


def generated_files() -> dict[str, str]:
    """Their text, by path within the repository."""
    inputs = input_schemas(WORKLOADS)
    results = list(result_schemas(WORKLOADS).values())
    stored = [replace(table, columns=(SCENARIO, *table.columns)) for table in results]
    stored += COMPARISON_TABLES.values()
    return {
        "docs/reference/tables.md": "\n".join(_page(list(inputs.values()), results)),
        "schemas/job.json": json_text(_job_schema(inputs)),
        **{f"schemas/{t.name}.json": json_text(row_schema(t, is_input=True)) for t in inputs.values()},
        **{f"schemas/{t.name}.json": json_text(row_schema(t, is_input=False)) for t in stored},
    }


def _job_schema(inputs: dict[str, TableSchema]) -> Json:
    schema, described = _documented_schema(Settings), _documented_schema(Input)
    described["properties"]["path"]["type"] = "string"
    schema["$defs"] |= described.pop("$defs") | {"Input": described}
    either = {"anyOf": [{"type": "string"}, {"$ref": "#/$defs/Input"}]}
    tables = {name: {"description": table.summary, **either} for name, table in inputs.items()}
    closed = {"type": "object", "additionalProperties": False}
    schema["properties"] = {"inputs": closed | {"properties": tables, "minProperties": 1}, **schema["properties"]}
    schema["properties"]["dependence"] |= closed | {"properties": _dependence_keys(inputs["portfolios"]) | FACTOR_KEYS}
    return {"$schema": JSON_DIALECT, **schema, "title": "riskbatch job", "required": ["inputs"]}


def _documented_schema(section: type[Section]) -> Json:
    """Its JSON schema, with the docstring of each key. pydantic's own option for that slows every command's start."""
    schema = section.model_json_schema()
    objects = {section.__name__: schema, **schema["$defs"]}
    for own in Section.__subclasses__():
        if own.__name__ in objects:
            keys, [declaration] = objects[own.__name__]["properties"], ast.parse(inspect.getsource(own)).body
            for pair in pairwise(ast.iter_child_nodes(declaration)):
                match pair:
                    case ast.AnnAssign(ast.Name(key)), ast.Expr(ast.Constant(str(text))):
                        keys[key] = dict(sorted({**keys[key], "description": inspect.cleandoc(text)}.items()))
    return schema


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
    for title, tables in (("Inputs", inputs), ("Results", results), ("Comparisons", COMPARISON_TABLES.values())):
        yield f"- {title}: " + ", ".join(f"[{table.name}](#{table.name})" for table in tables)
    yield "\n## Inputs"
    for table in inputs:
        yield from _section(table, is_input=True)
    yield "\n## Results\n\nEvery result table starts with this column:"
    yield from _grid(*column_grid([SCENARIO], is_input=False))
    for table in results:
        yield from _section(table, is_input=False)
    yield "\n## Comparisons\n\nThe tables of [`riskbatch compare`](../guide/morning.md)."
    for table in COMPARISON_TABLES.values():
        yield from _section(table, is_input=False)
    yield ""


def _section(table: TableSchema, *, is_input: bool) -> Iterator[str]:
    yield f"\n### {table.name}\n\n{table.summary}"
    yield from _grid(*column_grid(table.columns, is_input=is_input))
    if table.variants:
        yield f"\n#### {table.name}: kinds of row\n\n| name | what it is | columns |\n|---|---|---|"
        for variant in table.variants:
            yield f"| `{variant.name}` | {_escaped(variant.summary)} | {', '.join(map(_mention, variant.columns))} |"
        yield f"\n#### {table.name}: their columns"
        yield from _grid(*_variant_columns(table))


def _mention(column: Column) -> str:
    name = f"`{column.name}_<tenor>`" if column.by_tenor else f"`{column.name}`"
    return f"**{name}**" if column.required and column.default is None else name


def _variant_columns(table: TableSchema) -> tuple[Sequence[str], list[list[str]]]:
    """Headers, and a row for each distinct declaration. A column with several says which variants have which."""
    headers, _ = column_grid((), is_input=True)
    users: dict[str, dict[tuple[str, ...], list[str]]] = {}
    for variant in table.variants:
        for name, *facts in column_grid(variant.columns, is_input=True)[1]:
            users.setdefault(name, {}).setdefault(tuple(facts), []).append(f"`{variant.name}`")
    rows = []
    for name, forms in users.items():
        usual, *others = sorted(forms, key=lambda facts: -len(forms[facts]))
        rows.append([name, *usual, "all but those below" if others else ""])
        rows += [["", *facts, ", ".join(forms[facts])] for facts in others]
    return (*headers, "in"), rows


def _grid(headers: Sequence[str], rows: Iterable[list[str]]) -> Iterator[str]:
    """A Markdown table, or nothing without rows. A row without a name goes on with the column above it."""
    for at, (name, *facts) in enumerate(rows):
        if at == 0:
            yield f"\n| {' | '.join(headers)} |\n|{'---|' * len(headers)}"
        yield f"| {f'`{name}`' if name else ''} | {' | '.join(map(_escaped, facts))} |"


def _escaped(text: str) -> str:
    return text.replace("|", r"\|").replace("*", r"\*").replace("<", "&lt;")


def write_files(root: Path) -> None:
    """Writes the generated files below `root`, and removes the schemas that are no longer generated."""
    files = {root / name: text for name, text in generated_files().items()}
    for stale in set(root.glob("schemas/**/*.json")) - set(files):
        stale.unlink()
    for path, text in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    write_files(Path(__file__).parents[1])
