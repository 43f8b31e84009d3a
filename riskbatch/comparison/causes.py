"""Which cause each column and each input belongs to. What is not named here goes by its declaration."""

from collections.abc import Collection

from riskbatch.models.catalogue import model_tables
from riskbatch.models.obligors import LOAN_TERMS
from riskbatch.tables.schema import TableSchema

_OF_COLUMNS = {
    **dict.fromkeys(("loan_id", "count", "names", "maturity", *(column.name for column in LOAN_TERMS)), "exposure"),
    **dict.fromkeys(("lgd", "recovery", "lgd_std"), "lgd"),
    **dict.fromkeys(("model", "rating"), "default_probability"),
    **dict.fromkeys(("sector", "correlation"), "dependence"),
}
_OF_TABLES = {"schedules": "exposure", "fx_rates": "exposure", "portfolios": "dependence"}
_OF_WORDS = {"loading": "dependence", "factor": "dependence", "rating": "default_probability"}
"""By the start of a name."""


def cause_of_column(name: str, schema: TableSchema, in_dependence: Collection[str] = ()) -> str:
    """The cause of a change in this column of a main table. `in_dependence` are those that `[dependence]` names."""
    if name in _OF_COLUMNS:
        return _OF_COLUMNS[name]
    if name in in_dependence:
        return "dependence"
    if any(column.covers(name) for variant in schema.variants for column in variant.columns):
        return "default_probability"
    column = schema.column(name)
    return _by_word(name) or ("exposure" if column and column.unit == "money" else "other")


def cause_of_table(schema: TableSchema) -> str:
    """The cause of a change in this side table."""
    if schema.name in _OF_TABLES:
        return _OF_TABLES[schema.name]
    if schema.name in (table.name for table in model_tables()):
        return "default_probability"
    has_amounts = schema.column("obligor_id") and any(column.unit == "money" for column in schema.columns)
    return _by_word(schema.name) or ("exposure" if has_amounts else "other")


def _by_word(name: str) -> str | None:
    return next((cause for word, cause in _OF_WORDS.items() if name.startswith(word)), None)
