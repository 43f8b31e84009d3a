"""Obligors that are all drawn on every path, one obligor at a time with the paths side by side in vector lanes.

This serves where screening cannot: each name has its own blend of factors, or a third of the names change their
rating. An obligor's uniform is the one that it would have if it were visited. The paths fill whole vectors.
"""

from typing import Any, NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import inline, kernel, reduction, routine
from riskbatch.kernels.jit.intrinsics import instruction
from riskbatch.kernels.jit.lanes import LANES, Lanes, lane_rows, load, splat, store
from riskbatch.kernels.simulation.exits import WORD_BITS, Candidates, invert_link, list_marked, noise_chances
from riskbatch.kernels.simulation.keyed_draws import Key, Keys, fill_stratified, stratified_uniform

_CUTS_WORTH_AN_INVERSE = 2
"""Inverting the link for one obligor costs about as much as applying it to so many cuts."""


class Blends(NamedTuple):
    """Sparse weights by row and factor."""

    starts: Integers
    factor: Integers
    weight: Floats


class LaneObligors(NamedTuple):
    """Single obligors in runs that share their thresholds and their blend of factors."""

    link: int
    serial: Integers
    run: Integers  # by obligor
    starts: Integers  # of the runs
    blends: Blends  # by run, times the slope
    cuts: Floats  # by run: its highest low threshold, those between its ratings, and its lowest high one if any
    can_leave: bool
    is_timed: bool  # whether more counts than that an obligor defaults by the horizon


class LaneDraws(NamedTuple):
    """What all obligors share, for a multiple of `LANES` paths."""

    strata: Keys
    stress: Floats  # by factor and path
    scale: Floats


class Changes(NamedTuple):
    """What is lost in each state, from default upwards, beyond the loss of the default model."""

    starts: Integers  # by name: its first row, and the end of the last name's
    amounts: Floats  # by row and state


class _Scratch(NamedTuple):
    shift: Floats
    bounds: Floats  # by cut and path
    values: Floats  # by path; at or below a bound, the obligor is at or below that cut


def _emit_where_above(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", *arguments[:2]), *arguments[2:])


@instruction(_emit_where_above, lambda lanes, limit, above, other: lanes)
def _where_above(lanes: Lanes, limit: Lanes, above: Lanes, other: Lanes) -> Lanes:
    return np.where(lanes > limit, above, other)


@routine
def _scratch_for(names: LaneObligors, draws: LaneDraws) -> _Scratch:
    paths, cuts = len(draws.strata), names.cuts.shape[1]
    vectors = paths // LANES
    shift, values = lane_rows(vectors).reshape(paths), lane_rows(vectors).reshape(paths)
    return _Scratch(shift, lane_rows(vectors * cuts).reshape(cuts * paths), values)


@inline
def _compares_uniforms(names: LaneObligors, run: int) -> bool:
    """Whether the run's cuts are turned into probabilities, or else its obligors' uniforms into noise."""
    return bool(names.cuts.shape[1] <= _CUTS_WORTH_AN_INVERSE * (names.starts[run + 1] - names.starts[run]))


@inline
def _fill_bounds(names: LaneObligors, run: int, draws: LaneDraws, scratch: _Scratch) -> None:
    blends, shift, bounds, vectors = names.blends, scratch.shift, scratch.bounds, len(draws.strata) // LANES
    for vector in range(vectors):
        store(shift, vector, splat(0.0))
    for entry in range(blends.starts[run], blends.starts[run + 1]):
        weight, first = splat(blends.weight[entry]), blends.factor[entry] * vectors
        for vector in range(vectors):
            store(shift, vector, load(shift, vector) + weight * load(draws.stress, first + vector))
    for cut in range(names.cuts.shape[1]):
        threshold = splat(names.cuts[run, cut])
        for vector in range(vectors):
            store(bounds, cut * vectors + vector, threshold * load(draws.scale, vector) + load(shift, vector))
    if _compares_uniforms(names, run):
        noise_chances(names.link, bounds)


@inline
def _fill_values(names: LaneObligors, run: int, obligor: int, strata: Keys, values: Floats) -> None:
    fill_stratified(strata, names.serial[obligor], values)
    if not _compares_uniforms(names, run):
        invert_link(names.link, values)


@inline
def _changes_in(amounts: Floats, row: int, scratch: _Scratch, vector: int) -> Lanes:
    value, vectors = load(scratch.values, vector), len(scratch.values) // LANES
    amount = splat(amounts[row, 0])
    for cut in range(amounts.shape[1] - 1):
        amount = _where_above(value, load(scratch.bounds, cut * vectors + vector), splat(amounts[row, cut + 1]), amount)
    return amount


@inline
def _mark_exits(can_leave: bool, scratch: _Scratch, bit: Key, words: Keys) -> None:
    values, low, high = scratch.values, scratch.bounds, scratch.bounds[len(scratch.bounds) - len(words) :]
    for path in range(len(words)):
        words[path] |= bit if values[path] <= low[path] else Key(0)
    for path in range(len(words) if can_leave else 0):
        words[path] |= bit if values[path] > high[path] else Key(0)


@routine
def _fill_latents(names: LaneObligors, stratum: Key, stress: Floats, exited: Integers, latents: Floats) -> None:
    if not names.is_timed:
        for i in range(len(latents)):
            latents[i] = -np.inf
        return
    for i in range(len(latents)):
        latents[i] = stratified_uniform(stratum, names.serial[Key(exited[i])])
    invert_link(names.link, latents)
    for i in range(len(latents)):
        latents[i] -= _blended(names.blends, names.run[Key(exited[i])], stress)


@inline
def _blended(blends: Blends, row: int, factors: Floats) -> float:
    total = 0.0
    for entry in range(blends.starts[row], blends.starts[row + 1]):
        total += blends.weight[Key(entry)] * factors[Key(blends.factor[Key(entry)])]
    return total


@kernel
def blend_factors(blends: Blends, factors: Floats) -> Floats:
    """Each row's blend by path and row, of factors by path and factor."""
    blended = np.empty((len(factors), len(blends.starts) - 1))
    for path in range(len(factors)):
        for row in range(blended.shape[1]):
            blended[path, row] = _blended(blends, row, factors[path])
    return blended


@kernel
def draw_every_name(
    names: LaneObligors, name: Integers, changes: Changes, draws: LaneDraws, stress: Floats, found: Candidates
) -> Floats:
    """Fills `found` with the obligors that exit on each path of `stress`, which is by path and factor.

    Returns the sum of their `changes`, if there are any, by path of `draws` and in money. `name` is by obligor.
    """
    scratch, paths = _scratch_for(names, draws), len(draws.strata)
    words, changed = np.zeros((-(-len(name) // WORD_BITS), paths), Key), np.zeros(paths)
    for run in range(len(names.cuts)):
        _fill_bounds(names, run, draws, scratch)
        for obligor in range(names.starts[run], names.starts[run + 1]):
            _fill_values(names, run, obligor, draws.strata, scratch.values)
            _mark_exits(names.can_leave, scratch, Key(1) << Key(obligor % WORD_BITS), words[obligor // WORD_BITS])
            for vector in range(paths // LANES if len(changes.amounts) else 0):
                store(
                    changed,
                    vector,
                    load(changed, vector) + _changes_in(changes.amounts, name[obligor], scratch, vector),
                )
    for path in range(len(stress)):
        start = found.starts[path]
        end = found.starts[path + 1] = list_marked(words[:, path], found.obligor, start)
        _fill_latents(names, draws.strata[path], stress[path], found.obligor[start:end], found.latent[start:end])
    return changed


@reduction
def _sum_and_squares(weights: Floats, amounts: Floats) -> tuple[float, float]:
    total, squares = 0.0, 0.0
    for path in range(len(amounts)):
        term = weights[path] * amounts[path]
        total += term
        squares += term * term
    return total, squares


@kernel
def share_every_change(
    names: LaneObligors, name: Integers, changes: Changes, draws: LaneDraws, weights: Floats, shares: Floats
) -> None:
    """Draws the obligors again, and adds their changes to `shares` by row, as `share_out` does for defaults.

    `weights` are by column and path.
    """
    scratch, paths = _scratch_for(names, draws), len(draws.strata)
    changed = np.empty(paths)
    for run in range(len(names.cuts)):
        has_bounds = False
        for obligor in range(names.starts[run], names.starts[run + 1]):
            first, end = changes.starts[name[obligor]], changes.starts[name[obligor] + 1]
            if first == end:
                continue
            if not has_bounds:
                _fill_bounds(names, run, draws, scratch)
                has_bounds = True
            _fill_values(names, run, obligor, draws.strata, scratch.values)
            for row in range(first, end):
                for vector in range(paths // LANES):
                    store(changed, vector, _changes_in(changes.amounts, row, scratch, vector))
                for column in range(1, len(weights)):
                    total, squares = _sum_and_squares(weights[column], changed)
                    shares[0, row, column] += total
                    shares[1, row, column] += squares
