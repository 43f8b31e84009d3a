"""Declarations of the `reserves` table and its results."""

from riskbatch.insurance.ruin.columns import RESERVE_COLUMNS
from riskbatch.tables.schema import Column, TableSchema, with_error


def _reserve_table(name: str, summary: str, *columns: Column) -> TableSchema:
    reserve_id = Column("reserve_id", "an id that is unique among the reserves", kind="text")
    return TableSchema(
        name=name, summary=summary, columns=(reserve_id, *columns), id_column="reserve_id", group_column="reserve_id"
    )


RESERVES = _reserve_table("reserves", "One row for each insurance reserve.", *RESERVE_COLUMNS)
RUIN = _reserve_table(
    "ruin",
    "Each reserve's probability of ruin by each date.",
    Column("time", "the date", "years"),
    *with_error(Column("ruin_probability", "the probability that the reserve has been negative", "probability")),
)
RESERVE_SUMMARY = _reserve_table(
    "reserve_summary",
    "Each reserve's probability of ruin ever, and its expected claims.",
    *with_error(Column("ultimate_ruin_probability", "the probability of ruin at any time", "probability")),
    Column("expected_claims", "the mean sum of claims up to the horizon; infinite if a claim's mean is", "money"),
    Column("method", "the method of the ruin probabilities and required reserves", kind="text"),
)
RESERVE_RISK = _reserve_table(
    "reserve_risk",
    "The reserve needed, and tail measures of the sum of claims, at the horizon and each level.",
    Column("level", "the confidence level", "probability"),
    *with_error(
        Column("required_reserve", "the smallest initial reserve that survives with probability level", "money")
    ),
    *with_error(Column("claims_value_at_risk", "the smallest sum not exceeded with probability level", "money")),
    *with_error(Column("claims_expected_shortfall", "the mean of the worst 1 - level of sums", "money")),
)
