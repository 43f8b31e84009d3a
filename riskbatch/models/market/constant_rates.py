"""Default and prepayment that compete at constant rates."""

from collections.abc import Iterator

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.models.model import Context, ExitCurves, HazardCurves, Model
from riskbatch.tables.rows import Finding, Parameters
from riskbatch.tables.schema import NOT_NEGATIVE, POSITIVE, ZERO_TO_ONE, Column


def _competing_exits(default: Floats, prepay: Floats, exit_rate: Floats, times: Floats) -> ExitCurves:
    """Exits at `exit_rate`, shared in the proportion of `default` to `prepay`."""
    exited = -np.expm1(-exit_rate[:, None] * times)
    if not prepay.any():
        return ExitCurves(exited)
    return ExitCurves(exited * _share(default, prepay)[:, None], exited * _share(prepay, default)[:, None])


def _share(own: Floats, other: Floats) -> Floats:
    return own / np.where(own + other > 0, own + other, 1.0)


def _as_hazards(default: Floats, prepay: Floats, exit_rate: Floats) -> HazardCurves:
    return HazardCurves(np.ones(1), exit_rate[:, None], _share(default, prepay))


def _pd_rates(parameters: Parameters) -> tuple[Floats, Floats, Floats]:
    default, prepay = parameters["pd"], parameters["prepay_probability"]
    with np.errstate(divide="ignore"):
        return default, prepay, -np.log1p(-np.minimum(default + prepay, 1)) / parameters["pd_horizon"]


def _check_pd(parameters: Parameters, context: Context) -> Iterator[Finding]:
    too_large = parameters["pd"] + parameters["prepay_probability"] > 1 + 1e-12
    yield Finding(too_large, "prepay_probability", "and pd add up to more than 1; lower one of them")


def _hazard_rates(parameters: Parameters) -> tuple[Floats, Floats, Floats]:
    default, prepay = parameters["hazard_rate"], parameters["prepay_rate"]
    return default, prepay, default + prepay


MODELS = (
    Model(
        name="pd",
        summary="A default probability over a stated time, reached at a constant rate.",
        columns=(
            Column("pd", "the probability of default within pd_horizon", "probability", ZERO_TO_ONE),
            Column("pd_horizon", "the time that pd covers", "years", POSITIVE, default=1.0),
            Column(
                "prepay_probability",
                "the probability of prepayment within pd_horizon",
                "probability",
                ZERO_TO_ONE,
                default=0.0,
            ),
        ),
        curves=lambda parameters, times, context: _competing_exits(*_pd_rates(parameters), times),
        hazards=lambda parameters, until, context: _as_hazards(*_pd_rates(parameters)),
        check=_check_pd,
        selected_by="pd",
        closed_form=True,
    ),
    Model(
        name="hazard",
        summary="Constant rates of default and prepayment.",
        columns=(
            Column("hazard_rate", "the rate of default", "per year", NOT_NEGATIVE),
            Column("prepay_rate", "the rate of prepayment", "per year", NOT_NEGATIVE, default=0.0),
        ),
        curves=lambda parameters, times, context: _competing_exits(*_hazard_rates(parameters), times),
        hazards=lambda parameters, until, context: _as_hazards(*_hazard_rates(parameters)),
        selected_by="hazard_rate",
        closed_form=True,
    ),
)
