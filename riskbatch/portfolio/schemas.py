"""Declarations of the result tables of portfolios."""

from riskbatch.models.obligors import MIGRATION
from riskbatch.tables.schema import Column, TableSchema, with_error

_PORTFOLIO = Column("portfolio_id", 'the portfolio; "all" if the input names none', kind="text")
_TIME = Column("time", "the date", "years")
_PROBABILITY = Column("probability", "the probability of this amount", "probability")


def portfolio_table(name: str, summary: str, *columns: Column) -> TableSchema:
    """The declaration of a result table with `portfolio_id` before these columns."""
    return TableSchema(name=name, summary=summary, columns=(_PORTFOLIO, *columns), group_column="portfolio_id")


SUMMARY = portfolio_table(
    "summary",
    "Moments of loss and notional at each date.",
    _TIME,
    Column("exposure", "the total exposure at time 0", "money"),
    *with_error(Column("expected_loss", "the mean loss", "money")),
    *with_error(Column("loss_std", "the standard deviation of the loss", "money")),
    *with_error(Column("expected_notional", "the mean of exposure less recoveries and what is paid back", "money")),
    Column("method", "the method that computed the portfolio", kind="text"),
    Column("reference_value", "the value at the horizon if no rating changes", "money", switch=MIGRATION),
)
RISK = portfolio_table(
    "risk",
    "Tail measures of the loss at each date and level.",
    _TIME,
    Column("level", "the confidence level", "probability"),
    *with_error(Column("value_at_risk", "the smallest loss that is not exceeded with probability level", "money")),
    *with_error(Column("expected_shortfall", "the mean of the worst 1 - level of outcomes", "money")),
    *with_error(Column("economic_capital", "value_at_risk less the expected loss", "money")),
)
LOSS_DISTRIBUTION = portfolio_table(
    "loss_distribution",
    "The law of the loss.",
    _TIME,
    Column("loss", "an amount lost", "money"),
    *with_error(_PROBABILITY),
)
NOTIONAL_DISTRIBUTION = portfolio_table(
    "notional_distribution",
    "The law of the notional.",
    _TIME,
    Column("notional", "exposure less recoveries, prepayments and repayments", "money"),
    *with_error(_PROBABILITY),
)
TRANCHE_PRICES = portfolio_table(
    "tranche_prices",
    "Each tranche's legs and prices, for one unit of its notional.",
    Column("tranche_id", "the tranche", kind="text"),
    Column("attachment", "as given", "fraction"),
    Column("detachment", "as given", "fraction"),
    Column("maturity", "the tranche's last date", "years"),
    *with_error(Column("par_spread", "protection_leg / annuity; empty if the annuity is 0", "per year")),
    *with_error(Column("upfront", "protection_leg - running_spread * annuity", "fraction")),
    *with_error(Column("protection_leg", "the present value of the losses", "fraction")),
    *with_error(Column("annuity", "the present value of a spread of 1", "years")),
    *with_error(Column("expected_loss_fraction", "the mean share of the tranche lost by its maturity", "fraction")),
    *with_error(Column("option_price", "the value of the option, if the tranche has option_expiry", "fraction")),
    *with_error(Column("weighted_average_life", "the annuity without discounting; empty without market.date", "years")),
    Column("accrued", "under isda, the part of the next running_spread that the seller refunds", "fraction"),
    Column("nth_to_default", "as given, for a basket swap; its notional is one name's", kind="integer"),
)
CONTRIBUTIONS = portfolio_table(
    "contributions",
    "Each obligor's share of the risk at the horizon, if measures.contributions is set. Shares add up to the totals.",
    Column("level", "the confidence level", "probability"),
    Column("obligor_id", "the obligor", kind="text"),
    Column("sector", "as given", kind="text"),
    Column("exposure", "the exposure of all its loans and copies", "money"),
    *with_error(Column("expected_loss", "its mean loss", "money")),
    *with_error(Column("loss_std", "its covariance with the loss, over the loss's standard deviation", "money")),
    *with_error(Column("value_at_risk", "its mean loss when the portfolio loses its value at risk", "money")),
    *with_error(Column("expected_shortfall", "its mean loss in the worst 1 - level of outcomes", "money")),
)
EXIT_CURVES = portfolio_table(
    "exit_curves",
    "Each obligor's exit probabilities, if output.exit_curves is set.",
    Column("obligor_id", "the obligor", kind="text"),
    _TIME,
    *with_error(Column("default_probability", "the probability of default by the date", "probability")),
    *with_error(Column("prepay_probability", "the probability of repayment by the date", "probability")),
)
