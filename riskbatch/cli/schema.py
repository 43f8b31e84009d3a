"""`riskbatch schema`."""

from riskbatch.batch.runner import input_schemas, result_schemas
from riskbatch.batch.workloads import WORKLOADS
from riskbatch.cli.terminal import say, show_grid
from riskbatch.comparison.schemas import COMPARISON_TABLES
from riskbatch.errors import InputError
from riskbatch.storage.write import SCENARIO
from riskbatch.tables.checks import suggestion
from riskbatch.tables.describe import column_grid


def show_tables() -> None:
    """Prints the name and summary of every input and result table."""
    kinds = {"Inputs": input_schemas(WORKLOADS), "Results": result_schemas(WORKLOADS), "Comparisons": COMPARISON_TABLES}
    for title, schemas in kinds.items():
        show_grid(title, ("table", "contents"), [(name, schema.summary) for name, schema in schemas.items()])
    say("`riskbatch schema TABLE` shows a table's columns.")


def show_table(name: str) -> None:
    """Prints the columns of a table and of its variants; an unknown name raises `InputError`."""
    inputs, results = input_schemas(WORKLOADS), result_schemas(WORKLOADS)
    if name in inputs:
        schema = inputs[name]
        show_grid(f"{name}: {schema.summary}", *column_grid(schema.columns, is_input=True))
        for variant in schema.variants:
            show_grid(f"{variant.name}: {variant.summary}", *column_grid(variant.columns, is_input=True))
    elif name in results:
        show_grid(f"{name}: {results[name].summary}", *column_grid((SCENARIO, *results[name].columns), is_input=False))
    elif compared := COMPARISON_TABLES.get(name):
        show_grid(f"{name}: {compared.summary}", *column_grid(compared.columns, is_input=False))
    else:
        raise InputError(f"{name!r} is not a table; {suggestion(name, [*inputs, *results, *COMPARISON_TABLES])}")
