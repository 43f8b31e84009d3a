"""The names' default curves at their own payments: by formula where the model has one, else once for each curve."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.loans.default_times import Hazards
from riskbatch.kernels.loans.payments import Terms
from riskbatch.kernels.loans.periods import count_periods
from riskbatch.models.catalogue import select_models
from riskbatch.models.curves import model_curves, model_parameters
from riskbatch.models.model import Context, HazardCurves, Model
from riskbatch.portfolio.book.repaying import periods_of
from riskbatch.tables.rows import Finding, Parameters, Rows, distinct_rows

_VALUES_AT_ONCE = 1_000_000


@dataclass
class _Knots:
    """Some curves of one model, curve after curve. Findings are by curve."""

    sizes: Integers
    times: Floats
    cumulative: Floats
    worse: Floats | None = None
    share: Floats | float = 1.0
    errors: list[Finding] = field(default_factory=list)
    warnings: list[Finding] = field(default_factory=list)


@dataclass(frozen=True)
class NameHazards:
    """The curves of some names, and what was found in computing them."""

    hazards: Hazards
    worse: Hazards | None
    """One standard error higher, if any curve is simulated."""
    errors: list[Finding]
    warnings: list[Finding]


def name_hazards(rows: Rows, terms: Terms, needed: Integers, until: Floats, context: Context) -> NameHazards:
    """The curves of the `needed` names among `rows`, exact at each name's payments before its `until` (in years)."""
    hazards, parts, errors, warnings = without_knots(len(rows)), [], [], []
    held = 0
    for model, positions in select_models(rows.take(needed))[0]:
        names = needed[positions]
        parameters, curve_of = model_parameters(model, rows.take(names)), np.arange(len(names))
        if model.hazards is None or not model.closed_form:
            first, curve_of = distinct_rows(list(parameters.values()))
            parameters = {name: values[first] for name, values in parameters.items()}
        if model.hazards is None:
            knots = _computed(model, parameters, *_payment_times(terms, names, curve_of, until), context)
        else:
            knots = _from_formula(model.hazards(parameters, until[names].max(), context))
        ends = np.cumsum(knots.sizes)
        hazards.first[names], hazards.end[names] = held + (ends - knots.sizes)[curve_of], held + ends[curve_of]
        hazards.share[names] = np.broadcast_to(knots.share, len(ends))[curve_of]
        hazards.falls[names] = model.hazards is None and _falling(knots)[curve_of]
        errors += [found._replace(rows=names[np.isin(curve_of, found.rows)]) for found in knots.errors]
        warnings += [found._replace(rows=names[np.isin(curve_of, found.rows)]) for found in knots.warnings]
        held += len(knots.times)
        parts.append(knots)
    hazards = hazards._replace(
        times=np.concatenate([knots.times for knots in parts]),
        cumulative=np.concatenate([knots.cumulative for knots in parts]),
    )
    if all(knots.worse is None for knots in parts):
        return NameHazards(hazards, None, errors, warnings)
    worse = np.concatenate([knots.cumulative if knots.worse is None else knots.worse for knots in parts])
    return NameHazards(hazards, hazards._replace(cumulative=worse), errors, warnings)


def hazards_in(hazards: Hazards, names: slice | Integers) -> Hazards:
    """The curves of these names; those of a slice are views."""
    first, end, share, falls, times, cumulative = hazards
    return Hazards(first[names], end[names], share[names], falls[names], times, cumulative)


def without_knots(names: int) -> Hazards:
    """The curves of names that need none, as they pay nothing before their last date."""
    first, end = np.zeros((2, names), np.int64)
    return Hazards(first, end, np.ones(names), np.zeros(names, np.bool_), np.empty(0), np.empty(0))


def _from_formula(curves: HazardCurves) -> _Knots:
    given = ~np.isnan(curves.cumulative)
    times = np.broadcast_to(curves.tenors, given.shape)[given]
    return _Knots(given.sum(axis=1), times, curves.cumulative[given], share=curves.share)


def _payment_times(terms: Terms, names: Integers, curve_of: Integers, until: Floats) -> tuple[Integers, Floats]:
    """For each curve the number of distinct times at which its names pay, and those times, curve after curve."""
    no_curves, found = without_knots(len(until)), []
    for block in _blocks(sizes := count_periods(terms, names, until[names])):
        own, room = names[block], int(sizes[block].sum())
        periods = periods_of(terms, no_curves, own, until[own], np.zeros(len(block)), room)
        # Complex numbers sort by their real part first, so each holds a curve and a time.
        pairs = curve_of[block].repeat(np.diff(periods.starts)) + 1j * np.round(periods.end, 12)
        found.append(np.unique(np.delete(pairs, periods.starts[1:] - 1)))
    pairs = np.unique(np.concatenate(found)) if len(found) > 1 else found[0]
    return np.bincount(pairs.real.astype(np.int64)), pairs.imag.copy()


def _computed(model: Model, parameters: Parameters, sizes: Integers, times: Floats, context: Context) -> _Knots:
    knots, starts = _Knots(sizes, times, np.empty(len(times))), np.cumsum(sizes) - sizes
    errors = np.zeros(len(times))
    # A block's rows are filled up to its longest with their last time, so those of like length go together.
    lengths = np.log2(sizes).astype(np.int64)
    for length in np.unique(lengths):
        alike = np.flatnonzero(lengths == length)
        for block in (alike[part] for part in _blocks(sizes[alike])):
            places = starts[block, None] + np.minimum(np.arange(sizes[block].max()), sizes[block, None] - 1)
            own = {name: values[block] for name, values in parameters.items()}
            curves = model_curves(model, own, times[places], context)
            knots.cumulative[places] = curves.default
            if curves.default_error is not None:
                errors[places] = curves.default_error
            knots.errors += [finding.within(block) for finding in curves.errors]
            knots.warnings += [finding.within(block) for finding in curves.warnings]
    with np.errstate(divide="ignore"):
        knots.worse = -np.log1p(-np.minimum(knots.cumulative + errors, 1)) if errors.any() else None
        knots.cumulative = -np.log1p(-knots.cumulative)
    return knots


def _falling(knots: _Knots) -> Integers:
    """By curve, the number of knots that lie below the one before."""
    falls = np.append(False, knots.cumulative[1:] < knots.cumulative[:-1])
    starts = np.cumsum(knots.sizes) - knots.sizes
    falls[starts] = False
    return np.add.reduceat(falls, starts, dtype=np.int64)


def _blocks(sizes: Integers) -> Iterator[Integers]:
    """Runs of positions whose sizes add up to what may be held at once."""
    yield from np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(np.cumsum(sizes) // _VALUES_AT_ONCE)) + 1)
