"""Declarations of the `reserves` table and its results."""

from riskbatch.insurance.ruin.columns import RESERVE_COLUMNS
from riskbatch.tables.schema import WHOLE_TABLE, Column, TableSchema, with_error


def _reserve_table(name: str, summary: str, *columns: Column) -> TableSchema:
    reserve_id = Column("reserve_id", "an id that is unique among the reserves", kind="text")
    return TableSchema(
        name=name, summary=summary, columns=(reserve_id, *columns), id_column="reserve_id", group_column="reserve_id"
    )


RESERVES = _reserve_table(
    "reserves",
    "One row for each insurance reserve.",
    *RESERVE_COLUMNS,
    Column(
        "company_id",
        "the company whose line the reserve is; fill it in every row or leave it out",
        kind="text",
        default=WHOLE_TABLE,
        switch="measures.companies",
    ),
)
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
    Column("expected_claims", "the mean net sum of claims up to the horizon; it may be infinite", "money"),
    Column("method", "the method of the ruin probabilities and required reserves", kind="text"),
    Column("gross_expected_claims", "expected_claims before reinsurance; only in a job with treaties", "money"),
    Column("company_id", "the reserve's company; only with measures.companies", kind="text"),
)
RESERVE_RISK = _reserve_table(
    "reserve_risk",
    "The reserve needed, and tail measures of the net sum of claims, at the horizon and each level.",
    Column("level", "the confidence level", "probability"),
    *with_error(
        Column("required_reserve", "the smallest initial reserve that survives with probability level", "money")
    ),
    *with_error(Column("claims_value_at_risk", "the smallest sum not exceeded with probability level", "money")),
    *with_error(Column("claims_expected_shortfall", "the mean of the worst 1 - level of sums", "money")),
    *with_error(Column("gross_claims_value_at_risk", "the VaR before reinsurance; only with treaties", "money")),
    *with_error(
        Column("gross_claims_expected_shortfall", "the shortfall before reinsurance; only with treaties", "money")
    ),
    *with_error(
        Column("shortfall_contribution", "the line's part of its company's shortfall; only with companies", "money")
    ),
)
CLAIMS_DISTRIBUTION = _reserve_table(
    "claims_distribution",
    "The law of each reserve's net sum of claims at the horizon.",
    Column("claims", "the sum; the largest stands for all beyond the one before it", "money"),
    Column("probability", "the probability of that sum", "probability"),
)
TREATY_RESULTS = _reserve_table(
    "treaty_results",
    "What each treaty costs and pays up to the horizon.",
    Column("treaty_id", "the treaty", kind="text"),
    Column("treaty", "its kind", kind="text"),
    Column("cost", "its cost_rate times the horizon", "money"),
    *with_error(Column("expected_recovery", "the mean of what it pays", "money")),
    *with_error(Column("recovery_std", "the standard deviation of what it pays", "money")),
    *with_error(Column("attachment_probability", "the probability that it pays anything", "probability")),
    *with_error(Column("capital_saved", "the VaR at level without it, less that with it, less its cost", "money")),
    Column("level", "the job's highest confidence level", "probability"),
)
