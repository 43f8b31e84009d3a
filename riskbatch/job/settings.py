"""The sections of a job, apart from its inputs."""

import datetime
import math
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from riskbatch.arrays import Floats
from riskbatch.errors import InputError
from riskbatch.tables.schema import TIME_SLACK as TIME_SLACK


def dates_back_from(end: float, step: float) -> Floats:
    """Rising dates in years, [date], `step` apart and ending at `end`, without 0; the first period is the short one."""
    periods = max(1, math.ceil((end - TIME_SLACK) / step))
    dates = np.round(end - step * np.arange(periods - 1, -1, -1.0), 12)
    dates[-1] = end
    return dates


class Section(BaseModel):
    """Keys of a job that cannot be changed once read, and among which an unknown one is a mistake."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Horizon(Section):
    """The dates for which figures are computed."""

    years: float = Field(default=1.0, gt=0, le=10_000)
    """The last date, in years."""
    step: float | None = Field(default=None, gt=0)
    """Years between dates, which run back from the horizon. Default: 0.25 with tranches, else the whole horizon."""

    def dates(self, end: float | None = None) -> Floats:
        """The rising dates in years, [date], up to `end` or else the horizon, without 0."""
        return dates_back_from(end or self.years, self.step or self.years)


class Market(Section):
    """The market data that the whole job shares."""

    rate: float = 0.0
    """The interest rate, continuously compounded; it may be negative."""
    date: datetime.date | Literal["{as_of}"] | None = None
    """The valuation date, which is time 0; "{as_of}" takes the run's. It lets in dates and the terms of loans."""
    currency: str | None = None
    """The currency of all results, such as "EUR". It lets in the column `currency` and the input `fx_rates`."""

    @property
    def valuation_date(self) -> datetime.date | None:
        """The day of time 0, if the job has one. A run fills in "{as_of}" before anything is computed."""
        if isinstance(self.date, str):
            raise InputError('market.date = "{as_of}" needs the date of the run; give --as-of')
        return self.date

    @field_validator("date", mode="before")
    @classmethod
    def _as_date(cls, given: object) -> object:
        if isinstance(given, datetime.datetime):
            return given.date()
        if given is None or given == "{as_of}" or isinstance(given, datetime.date):
            return given
        try:
            return datetime.date.fromisoformat(str(given).strip())
        except ValueError:
            raise ValueError('must be a date as YEAR-MONTH-DAY, such as 2026-06-30, or "{as_of}"') from None

    @field_validator("currency")
    @classmethod
    def _as_code(cls, given: str | None) -> str | None:
        if given is not None and not given.strip():
            raise ValueError('is empty; give a code such as "EUR", or leave the key out')
        return given


class Method(Section):
    """How figures are computed, and how accurately."""

    name: Literal["auto", "recursion", "large_pool", "simulation"] = "auto"
    """How a portfolio's laws are computed; `auto` is `recursion`, unless `simulation` is needed or far faster."""
    tolerance: float | None = Field(default=None, ge=1e-10, le=0.1)
    """Relative accuracy. Default: 1e-5 where losses share a workable unit, else 1e-3; under simulation 5e-3."""
    paths: int | None = Field(default=None, gt=0, le=1_000_000_000)
    """The number of simulated paths; with a `tolerance`, the most that a portfolio may take."""
    seed: int = Field(default=0, ge=0)
    """Selects the random streams."""
    curves: Literal["solver", "bridge"] = "solver"
    """`bridge` simulates the exit curves of the jump models."""


class Measures(Section):
    """Which risk measures are computed."""

    levels: tuple[Annotated[float, Field(gt=0, lt=1)], ...] = Field(default=(0.95, 0.99, 0.999), min_length=1)
    """Confidence levels of VaR and expected shortfall."""
    loss: Literal["default", "migration"] = "default"
    """What counts as a loss: defaults alone, or the loss of value at the horizon as ratings change too."""
    contributions: bool = False
    """Whether to write each obligor's share of the risk."""
    sensitivities: bool = False
    """Whether to write each tranche's spread delta, jump to default and correlation delta to each obligor."""
    segments: tuple[str, ...] = ()
    """Columns of the tape, each of which splits the loans into segments with shares and figures of their own."""
    regulatory: bool = False
    """Whether to write Basel IRB capital. It lets in `asset_class`, `effective_maturity` and `annual_sales`."""
    companies: bool = False
    """Whether to add up each company's reserves under `dependence`."""


class Pricing(Section):
    """The conventions of tranche prices, and of the swaps that model `cds` is fitted to."""

    convention: Literal["midpoint", "period_end", "isda"] = "midpoint"
    """When, within a period, losses are paid and notional stops earning; `isda` is the standard contract."""
    recovery_writes_down: bool = True
    """Whether recoveries amortise the capital structure from the top."""


class Output(Section):
    """What is written and where, and what a bad row costs."""

    path: str | None = None
    """The folder for results. The command's default is `results`, beside the job file."""
    distributions: Literal["horizon", "all", "none"] = "horizon"
    """The dates for which whole distributions are written."""
    claims_distribution: bool | None = None
    """Whether reserves' distributions are written. Default: if `distributions` is stated, or treaties or companies."""
    exit_curves: bool = False
    """Whether to write each obligor's default and prepayment probabilities."""
    report: bool = False
    """Whether to write report.html into the results folder."""
    on_error: Literal["fail", "reject"] = "fail"
    """`reject` leaves out each portfolio that has a bad row, and computes the rest."""

    @model_validator(mode="before")
    @classmethod
    def _follow_stated_distributions(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and "distributions" in keys:
            return {"claims_distribution": keys["distributions"] != "none", **keys}
        return keys


class Calibration(Section):
    """What is fitted to the quotes, and how it is searched for."""

    model: str | None = None
    """What to fit to `quotes`: a model of pools, obligors or contracts, a copula, or base_ or compound_correlation."""
    free: tuple[str, ...] = ()
    """The parameters to fit; the others keep the values that the inputs give them."""
    bounds: dict[str, tuple[float, float]] = {}
    """The lowest and highest value of a free parameter. Default: its range, cut far from its usual values."""
    starts: dict[str, float] = {}
    """Where the search for a free parameter begins. Default: the input's own value, else a usual one."""
    restarts: int | None = Field(default=None, ge=0, le=1000)
    """Further searches from other starts while the quotes are not met. Default: 4, but pools 2, copulas 1."""
    max_iterations: int = Field(default=200, ge=1)
    """The most steps of one search."""
    confidence: float = Field(default=0.95, gt=0.5, le=0.9999)
    """The confidence of the intervals of a fit to `default_history`."""


class Settings(Section):
    """Every section of a job but its inputs."""

    horizon: Horizon = Horizon()
    market: Market = Market()
    dependence: dict[str, Any] = {}
    """`copula` and its settings, which each copula declares and checks itself."""
    method: Method = Method()
    measures: Measures = Measures()
    pricing: Pricing = Pricing()
    output: Output = Output()
    calibration: Calibration = Calibration()
