"""Declarations of the tables that go with `obligors`."""

from dataclasses import replace

from riskbatch.models.catalogue import model_tables
from riskbatch.models.market.discount import DISCOUNT_CURVE
from riskbatch.models.obligors import MATURITY_DATE, PORTFOLIO_ID
from riskbatch.portfolio.book.currencies import FX_RATES
from riskbatch.portfolio.book.schedules import SCHEDULES
from riskbatch.tables.schema import NOT_NEGATIVE, POSITIVE, ZERO_TO_ONE, Column, TableSchema

BOOK_TABLES = (SCHEDULES, FX_RATES, DISCOUNT_CURVE, *model_tables())
"""What any workload that makes books of obligors reads beside them."""
TRANCHE_BOUNDS = (
    Column("attachment", "the share of exposure at which the tranche starts to lose", "fraction", ZERO_TO_ONE),
    Column("detachment", "the share of exposure at which the tranche is gone", "fraction", ZERO_TO_ONE),
)
TRANCHES = TableSchema(
    name="tranches",
    summary="Tranches and basket swaps to price. A row without portfolio_id applies to every portfolio.",
    columns=(
        PORTFOLIO_ID,
        Column("tranche_id", "an id that is unique within the portfolio", kind="text"),
        *(replace(column, optional=True) for column in TRANCHE_BOUNDS),
        Column(
            "nth_to_default",
            "in place of attachment and detachment: the default, counted from 1, that a basket swap pays for",
            kind="number or word",  # Beside an attachment it is not used, and may hold anything.
            optional=True,
        ),
        Column("running_spread", "the spread paid beside the upfront", "per year", NOT_NEGATIVE, default=0.0),
        Column(
            "maturity", "its last date, or under isda its tenor; else the horizon", "years", POSITIVE, optional=True
        ),
        MATURITY_DATE,
        Column("option_expiry", "when protection may be bought at running_spread", "years", POSITIVE, optional=True),
    ),
    id_column="tranche_id",
    group_column="portfolio_id",
)
