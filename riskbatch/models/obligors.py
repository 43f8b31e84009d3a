"""The declaration of the `obligors` table."""

from functools import cache

from riskbatch.models.catalogue import all_models
from riskbatch.tables.schema import NOT_NEGATIVE, POSITIVE, ZERO_TO_ONE, Column, Range, TableSchema

PORTFOLIO_ID = Column("portfolio_id", "the portfolio that the row belongs to", kind="text", optional=True)


@cache
def obligors_schema() -> TableSchema:
    """The schema of the `obligors` table, with each model as a variant."""
    return TableSchema(
        name="obligors",
        summary="One row for each obligor, loan, or group of identical obligors.",
        columns=(
            PORTFOLIO_ID,
            Column("obligor_id", "an id that is unique within the portfolio", kind="text"),
            Column("loan_id", "tells apart the loans of one obligor, which exit together", kind="text", optional=True),
            Column("exposure", "the amount owed at default", "money", NOT_NEGATIVE),
            Column("lgd", "the share of the exposure lost at default", "fraction", ZERO_TO_ONE, optional=True),
            Column("recovery", "1 - lgd; give either", "fraction", ZERO_TO_ONE, optional=True),
            Column("lgd_std", "the standard deviation of a beta LGD", "fraction", ZERO_TO_ONE, optional=True),
            Column("count", "the number of identical obligors", range=Range(1, 1e9), kind="integer", default=1),
            Column("sector", "the obligor's sector", kind="text", optional=True),
            Column("rating", "the obligor's rating", kind="text", optional=True),
            Column("correlation", "overrides the portfolio's correlation", "fraction", ZERO_TO_ONE, optional=True),
            Column("maturity", "the time after which a survivor counts as repaid", "years", POSITIVE, optional=True),
            Column("model", "the model of the exit curves", kind="text", optional=True),
        ),
        variants=tuple(all_models().values()),
        id_column="obligor_id",
        group_column="portfolio_id",
    )
