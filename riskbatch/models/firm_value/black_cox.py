"""A lognormal firm value, watched at each date alone (Merton) or all the time (Black and Cox)."""

from collections.abc import Iterator

from riskbatch.arrays import Floats, for_kernel
from riskbatch.kernels.first_exit.black_cox import both_exit_probabilities, exit_probabilities, terminal_probabilities
from riskbatch.models.firm_value.firm import FIRM_COLUMNS, check_barriers, corridor
from riskbatch.models.model import Context, ExitCurves, Model
from riskbatch.tables.rows import Finding, Parameters


def _merton(parameters: Parameters, times: Floats, context: Context) -> ExitCurves:
    firm, times = corridor(parameters), for_kernel(times)
    prepay = terminal_probabilities(firm.other, -firm.drift, times) if firm.has_prepay_barrier else None
    return ExitCurves(terminal_probabilities(firm.distance, firm.drift, times), prepay)


def _check_merton(parameters: Parameters, context: Context) -> Iterator[Finding]:
    crossed = parameters["prepay_barrier"] <= parameters["default_barrier"]
    yield Finding(crossed, "prepay_barrier", "is not above default_barrier; raise it or leave it empty")


def _black_cox(parameters: Parameters, times: Floats, context: Context) -> ExitCurves:
    firm = corridor(parameters)
    if firm.has_prepay_barrier:
        return ExitCurves(*both_exit_probabilities(*firm, times))
    return ExitCurves(exit_probabilities(*firm, times))


MODELS = (
    Model(
        name="merton",
        summary="A lognormal firm value that is compared with its barriers at each date alone.",
        columns=FIRM_COLUMNS,
        curves=_merton,
        check=_check_merton,
        closed_form=True,
    ),
    Model(
        name="black_cox",
        summary="A lognormal firm value that defaults or prepays when it first reaches a barrier.",
        columns=FIRM_COLUMNS,
        curves=_black_cox,
        check=check_barriers,
        closed_form=True,
    ),
)
