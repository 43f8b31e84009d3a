"""The figures of a sum at every date, their errors, and whether these meet the tolerance."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Flags, Floats
from riskbatch.dependence.elliptical import StudentT
from riskbatch.dependence.interface import Resolution
from riskbatch.kernels.figures.figure_errors import (
    ROUNDING,
    Unseen,
    add_unseen_to_layers,
    add_unseen_to_shortfalls,
    add_unseen_to_std,
    allowed_in_layers,
    allowed_in_money,
    flag_unsettled_amounts,
)
from riskbatch.portfolio.distributions import Distribution, measure
from riskbatch.portfolio.estimates import Estimate
from riskbatch.portfolio.factor.sums.factor_sum import LEFT_OUT, FactorSum, LawRequest

_MOST_MISPLACED = 1e-12
_CHANCE_AGREEMENT = 0.05
"""Of the tolerance. The rule for Student t is not far better than its check, so the two can agree by chance."""


class DateFigures(NamedTuple):
    """A number for each figure of one date, such as its value or its error. Laid out as a date of `Measured`."""

    value_at_risk: Floats
    expected_shortfall: Floats
    layers: Floats
    std: Floats

    def joined(self) -> Floats:
        """All in one vector, for arithmetic that treats every figure alike."""
        return np.concatenate(self, axis=None)

    @classmethod
    def split(cls, joined: Floats, request: LawRequest) -> "DateFigures":
        """The named parts of a vector from `joined`, or of one such vector for each date, as views."""
        levels = len(request.levels)
        parts = (slice(levels), slice(levels, 2 * levels), slice(2 * levels, -1), -1)
        return cls._make(joined[..., part] for part in parts)


def figures_of(law: Distribution, std: float, request: LawRequest) -> DateFigures:
    """The figures of one date's law, with a standard deviation that the caller knows more exactly."""
    return DateFigures(*measure(law, request.levels, request.layers), np.array(std))


@dataclass
class Measured:
    """The figures of a sum, by date and in money. Each has one deviation, which is its error."""

    value_at_risk: Estimate
    """By date and level."""
    expected_shortfall: Estimate
    layers: Estimate
    """By date and layer, the mean share of it that is filled."""
    std: Estimate
    means: Floats
    """As the rule over the factor gives them."""
    laws: dict[int, Distribution] = field(default_factory=dict)
    converged: bool = True
    smooth_units: Floats | None = None
    """At the last date and by level, the unit of a rounded lattice that shows a smooth law; 0 where it is lumpy."""

    def record(self, date: int | slice, values: DateFigures, errors: DateFigures | None = None) -> None:
        """Stores the figures of one date or several, and their errors if given."""
        estimates = (self.value_at_risk, self.expected_shortfall, self.layers, self.std)
        for estimate, value in zip(estimates, values, strict=True):
            estimate.value[date] = value
        if errors is not None:
            for estimate, error in zip(estimates, errors, strict=True):
                estimate.deviations[0, date] = error


def unmeasured(dates: int, request: LawRequest) -> Measured:
    """Zeros in the shapes that the request calls for, to be filled in."""

    def zeros(*shape: int) -> Estimate:
        return Estimate(np.zeros(shape), np.zeros((1, *shape)))

    levels, layers = len(request.levels), len(request.layer_ends)
    return Measured(zeros(dates, levels), zeros(dates, levels), zeros(dates, layers), zeros(dates), np.zeros(dates))


def is_linear(whole: FactorSum, request: LawRequest) -> bool:
    """Whether only layers are asked for and the sum can pass none of their bounds, so that its mean says all."""
    if len(request.levels) or len(request.with_distribution):
        return False
    return not ((request.layers > whole.lowest) & (request.layers < whole.highest)).any()


def measure_by_mean(whole: FactorSum, request: LawRequest) -> Measured:
    """The figures and laws by date of a sum that always equals its mean."""
    measured = unmeasured(len(whole.mean), request)
    measured.means = np.clip(whole.mean, whole.lowest, whole.highest)
    means, (bottoms, tops) = measured.means[:, None], request.layers
    measured.value_at_risk.value[:] = measured.expected_shortfall.value[:] = means
    measured.layers.value[:] = np.clip((means - bottoms) / (tops - bottoms), 0, 1)
    measured.laws = {date: Distribution(means[date], np.ones(1), np.zeros(1)) for date in request.with_distribution}
    return measured


def allowed_errors(measured: Measured, request: LawRequest, date: int) -> DateFigures:
    """The error that the tolerance allows each figure of a date; infinite for a figure that is not used."""
    std = measured.std.value[date]
    layers = measured.layers.value
    return DateFigures(
        value_at_risk=_allowed_in_money(measured.value_at_risk.value[date], std, request),
        expected_shortfall=_allowed_in_money(measured.expected_shortfall.value[date], std, request),
        layers=_allowed_in_layers(layers, request)[date] if layers.size else layers[date],
        std=_allowed_in_money(std, std, request) if len(request.levels) else np.array(np.inf),
    )


def unsettled_dates(measured: Measured, request: LawRequest) -> Flags:
    """By date, whether any error is above what `allowed_errors` gives."""
    unsettled = np.zeros(len(measured.means), np.bool_)
    if len(request.layer_ends):
        unsettled |= (measured.layers.deviations[0] > _allowed_in_layers(measured.layers.value, request)).any(axis=1)
    if len(request.levels):
        std = measured.std.value
        for value, deviations in (measured.value_at_risk, measured.expected_shortfall):
            flag_unsettled_amounts(value, deviations[0], std, request.tolerance, request.may_be_negative, unsettled)
        unsettled |= measured.std.deviations[0] > _allowed_in_money(std, std, request)
    return unsettled


def _allowed_in_money(values: Floats, std: Floats, request: LawRequest) -> Floats:
    return allowed_in_money(values, std, request.tolerance, request.may_be_negative)


def _allowed_in_layers(shares: Floats, request: LawRequest) -> Floats:
    return allowed_in_layers(shares, request.layer_ends, request.layer_floors, request.tolerance)


def add_unseen_errors(measured: Measured, whole: FactorSum, request: LawRequest, resolution: Resolution) -> None:
    """Adds to the errors what comparing two rules cannot show: the probability that both leave out or misplace."""
    # Far out a factor's density is rounding noise. It shows in the mean, and matters only to the rarest exits.
    misplaced = np.minimum(np.abs(measured.means - whole.mean), _MOST_MISPLACED * whole.span)
    rounding = ROUNDING + isinstance(whole.copula, StudentT) * _CHANCE_AGREEMENT * request.tolerance
    unseen, std = Unseen(float(whole.span), float(LEFT_OUT * resolution.tail), misplaced, rounding), measured.std.value
    add_unseen_to_std(std, measured.std.deviations[0], unseen)
    if len(request.layer_ends):
        add_unseen_to_layers(measured.layers.value, measured.layers.deviations[0], request.layer_ends, unseen)
    if len(request.levels):
        shortfall, shortfall_error = measured.expected_shortfall.value, measured.expected_shortfall.deviations[0]
        add_unseen_to_shortfalls(shortfall, shortfall_error, request.levels, unseen)
        # Where the value at risk is surely 0, the tail holds the whole mean, which is known exactly.
        surely_zero = (measured.value_at_risk.value == 0) & (measured.value_at_risk.deviations[0] == 0)
        if surely_zero.any() and not request.may_be_negative:
            np.copyto(shortfall, whole.mean[:, None] / (1 - request.levels), where=surely_zero)
            np.copyto(shortfall_error, ROUNDING * shortfall, where=surely_zero)
        measured.converged &= bool((shortfall_error <= 2 * _allowed_in_money(shortfall, std[:, None], request)).all())
