"""The pairs of contract and model that can be priced, and the tables `contracts` and `prices`."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from riskbatch.contracts.barriers import barrier_models
from riskbatch.contracts.credit_equity import credit_models, hybrid
from riskbatch.contracts.interface import Contract, Pricer, PricingModel
from riskbatch.contracts.terms import CONTRACTS
from riskbatch.tables.schema import Column, Range, TableSchema, Variant

MODELS = {model.name: model for model in (*barrier_models.MODELS, *hybrid.MODELS, *credit_models.MODELS)}
CONTRACT_ID = Column("contract_id", "an id that is unique among the contracts", kind="text")
UNDERLYING_ID = Column(
    "underlying_id", "a label; in a calibration, the contracts that share it share one fit", kind="text", optional=True
)
RATE = Column("rate", "the interest rate; the job's market.rate if empty", "per year", Range(-1, 1), optional=True)
_CHOICES = (
    Column("contract", "the kind of contract", kind="text", choices=tuple(CONTRACTS)),
    Column("model", "the model that prices it", kind="text", choices=tuple(MODELS)),
)
_COMMON = (
    Column("maturity", "the time left", "years", Range(0, 200, low_open=True)),
    RATE,
)


class Pair(NamedTuple):
    """A contract, a model that can price it, and the method by which it does."""

    contract: Contract
    model: PricingModel
    method: Pricer

    @property
    def columns(self) -> tuple[Column, ...]:
        """All that a row of this pair uses, apart from its id and the two names."""
        used = (column for column in self.model.columns if column.name not in self.method.unused)
        return (*_COMMON, *used, *self.contract.columns, *self.method.columns)


PAIRS = {
    (name, model.name): Pair(CONTRACTS[name], model, method)
    for model in MODELS.values()
    for name, method in model.methods.items()
}


def models_of(contract: str) -> list[str]:
    """The names of the models that can price this contract."""
    return [model for name, model in PAIRS if name == contract]


def _described_contract(contract: Contract) -> Variant:
    models = models_of(contract.name)
    further = (
        replace(column, description=f"under {model}: {column.description}", optional=True)
        for model in models
        for column in PAIRS[contract.name, model].method.columns
    )
    summary = f"{contract.summary} Models: {', '.join(models)}."
    return Variant(name=contract.name, summary=summary, columns=(*contract.columns, *further))


def _described_model(model: PricingModel) -> Variant:
    def described(column: Column) -> Column:
        idle = " or ".join(name for name, method in model.methods.items() if column.name in method.unused)
        return replace(column, description=f"{column.description} (not for {idle})", optional=True) if idle else column

    return Variant(name=model.name, summary=model.summary, columns=tuple(map(described, model.columns)))


def _table(name: str, summary: str, columns: Iterable[Column], variants: Iterable[Variant] = ()) -> TableSchema:
    return TableSchema(
        name=name,
        summary=summary,
        columns=(CONTRACT_ID, *columns),
        variants=tuple(variants),
        id_column=CONTRACT_ID.name,
        group_column=CONTRACT_ID.name,
    )


CONTRACTS_TABLE = _table(
    "contracts",
    "One row for each contract, with the columns of its contract and of its model.",
    (UNDERLYING_ID, *_CHOICES, *_COMMON),
    (*map(_described_contract, CONTRACTS.values()), *map(_described_model, MODELS.values())),
)
PRICES = _table(
    "prices",
    "Each contract's price, or the figures that stand for it; those that a contract lacks are empty.",
    (
        *(replace(column, choices=()) for column in _CHOICES),
        Column("price", "today's value of one contract"),
        Column("price_error", "the estimated numerical error of price, within its model"),
        Column("par_spread", "of a cds: the premium at which it is worth nothing", "per year"),
        Column("yield_spread", "of a zero_bond: its yield less that of a riskless one", "per year"),
        Column("debt_value", "of a buyout: the value of its debt", "money"),
        Column("equity_value", "of a buyout: the value of its equity, which can be negative", "money"),
        Column("asset_volatility", "of a buyout: the given or implied volatility", "per root year"),
        Column("equity_volatility", "of a buyout whose equity has a positive value", "per root year"),
        Column("one_year_default_probability", "of a buyout, under the pricing measure", "probability"),
    ),
)
