"""What an obligor model declares and returns."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from riskbatch.arrays import Floats
from riskbatch.errors import Problem
from riskbatch.job.settings import Settings
from riskbatch.models.market.discount import Discount, discount_of
from riskbatch.tables.rows import Finding, Parameters, Rows
from riskbatch.tables.schema import Column, TableSchema, Variant

DEFAULT_PATHS = 200_000
"""Of simulated curves, where the job gives no `method.paths`."""


@dataclass(frozen=True)
class Context:
    """What a model may need beyond its own columns."""

    settings: Settings = field(default_factory=Settings)
    tables: Mapping[str, Rows] = field(default_factory=dict)

    @cached_property
    def discount(self) -> Discount:
        """The job's discount curve."""
        return discount_of(self.settings, self.tables)


@dataclass
class ExitCurves:
    """Probabilities of having defaulted and of having prepaid, as arrays of rows by dates."""

    default: Floats
    prepay: Floats | None = None
    default_error: Floats | None = None
    """Standard errors, where the curves are simulated."""
    prepay_error: Floats | None = None
    errors: list[Finding] = field(default_factory=list)
    """Rows that have no answer, such as those whose solver did not converge."""
    warnings: list[Finding] = field(default_factory=list)


class HazardCurves(NamedTuple):
    """Default curves `share` * (1 - exp(-cumulative hazard)), where that hazard is linear between tenors."""

    tenors: Floats
    """In years, rising. Beyond a row's last the hazard keeps its slope."""
    cumulative: Floats
    """Rows by tenors; NaN where a row has no value."""
    share: Floats | float = 1.0
    """By row, the share of the exits that are defaults."""


def _no_findings(parameters: Parameters, context: Context) -> Iterable[Finding]:
    return ()


def _no_problems(context: Context) -> list[Problem]:
    return []


@dataclass(frozen=True, kw_only=True)
class Model(Variant):
    """A model of an obligor's exit curves. A module of this package adds models by listing them in its `MODELS`."""

    curves: Callable[[Parameters, Floats, Context], ExitCurves]
    """Takes times as rows by dates: positive and never falling along a row, but repeated after a maturity.

    They may be a read-only view of one row, so kernels get them through `for_kernel`.
    """
    hazards: Callable[[Parameters, float, Context], HazardCurves] | None = None
    """The same default curves up to a time in years, if they have this form; then no payment needs a value held."""
    check: Callable[[Parameters, Context], Iterable[Finding]] = _no_findings
    """Rules that join several columns; it sees only rows whose cells are in their declared ranges."""
    selected_by: str | None = None
    """The column whose presence selects this model in a row that names none."""
    also_selected_by: str | None = None
    """A second such column, which may stand in for the first."""
    tables: tuple[TableSchema, ...] = ()
    """Further inputs that it reads from the context."""
    check_tables: Callable[[Context], list[Problem]] = _no_problems
    """Errors in those of its `tables` that the context holds, the declared ranges included."""
    uses_recovery: bool = False
    """Whether its parameters include the row's `recovery`."""
    closed_form: bool = False
    """Cheaper to compute than to search for rows with equal parameters."""

    @cached_property
    def selectors(self) -> list[Column]:
        """The columns of which any selects this model in a row that names none."""
        return [column for column in self.columns if column.name in (self.selected_by, self.also_selected_by)]
