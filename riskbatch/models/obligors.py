"""The declaration of the `obligors` table."""

from functools import cache, partial

from riskbatch.models.catalogue import all_models
from riskbatch.tables.schema import NOT_NEGATIVE, POSITIVE, ZERO_TO_ONE, Column, Range, TableSchema

PORTFOLIO_ID = Column("portfolio_id", "the portfolio that the row belongs to", kind="text", optional=True)
_DATED = partial(Column, optional=True, switch="market.date")
MIGRATION = 'measures.loss = "migration"'
_PAID = partial(Column, optional=True, switch=("market.date", MIGRATION))
MATURITY_DATE = _DATED("maturity_date", "the maturity as a date; give either", kind="date")
LOAN_TERMS = (
    MATURITY_DATE,
    _DATED("amortisation", "how it repays", kind="text", default="bullet", choices=("bullet", "linear", "annuity")),
    _PAID("payments_per_year", "of instalments and interest: 1, 2, 3, 4, 6 or 12", range=Range(1), kind="integer"),
    _PAID(
        "interest_rate",
        "nominal, fixed; for annuities and migration",
        "per year",
        Range(-1, low_open=True),
    ),
    _DATED("undrawn", "what may still be drawn", "money", NOT_NEGATIVE, default=0.0),
    _DATED("ccf", "the share of undrawn that is drawn at default", "fraction", ZERO_TO_ONE),
    Column("currency", "that of the row's amounts and schedule", kind="text", optional=True, switch="market.currency"),
)
"""Columns in which the loans of one obligor may differ."""
ASSET_CLASSES = ("corporate", "sovereign", "financial", "mortgage", "revolving", "other_retail")
_BASEL = partial(Column, optional=True, switch="measures.regulatory")
BASEL_TERMS = (
    _BASEL("asset_class", "the loan's Basel class; required", kind="text", choices=ASSET_CLASSES),
    _BASEL("effective_maturity", "Basel's M; if empty the maturity, or else 2.5", "years", NOT_NEGATIVE),
)
"""The loans of one obligor may differ in these too."""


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
            Column("exposure", "the amount owed", "money", NOT_NEGATIVE),
            Column("lgd", "the share of the exposure lost at default", "fraction", ZERO_TO_ONE, optional=True),
            Column("recovery", "1 - lgd; give either", "fraction", ZERO_TO_ONE, optional=True),
            Column("lgd_std", "the standard deviation of a beta LGD", "fraction", ZERO_TO_ONE, optional=True),
            Column("count", "the number of identical obligors", range=Range(1, 1e9), kind="integer", default=1),
            Column("sector", "the obligor's sector", kind="text", optional=True),
            Column("rating", "the obligor's rating", kind="text", optional=True),
            Column("correlation", "overrides the portfolio's correlation", "fraction", ZERO_TO_ONE, optional=True),
            Column("maturity", "the time after which the loan counts as repaid", "years", POSITIVE, optional=True),
            *LOAN_TERMS,
            *BASEL_TERMS,
            _BASEL("annual_sales", "the firm's sales in millions of euros; if empty, it is large", range=NOT_NEGATIVE),
            Column("model", "the model of the exit curves", kind="text", optional=True),
        ),
        variants=tuple(all_models().values()),
        id_column="obligor_id",
        group_column="portfolio_id",
    )
