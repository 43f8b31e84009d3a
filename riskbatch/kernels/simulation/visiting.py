"""The obligors that every path visits, drawn at odds of default that the caller has multiplied.

Only the default by the horizon is made likelier. On either side of that threshold the obligor's uniform stays even.
"""

from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import inline, routine
from riskbatch.kernels.jit.lanes import Lanes, load, splat
from riskbatch.kernels.simulation.exits import (
    LEAST_UNIFORM,
    MOST_UNIFORM,
    Candidates,
    CommonDraws,
    invert_link,
    noise_chances,
)
from riskbatch.kernels.simulation.keyed_draws import Key, binomial, stratified_uniform, subkey, uniform

_SHORT_RUN = 8


class TiltedObligors(NamedTuple):
    """Single obligors, then rows whose many identical obligors are counted.

    `cuts` are thresholds of latent values. They start with each obligor's at the horizon. With `has_other_exits`, each
    single obligor's highest low threshold follows, and then its lowest high one. Last come all those of each counted
    row, rising to infinity; they divide its obligors into cells.
    """

    link: int
    singles: int
    has_other_exits: bool
    is_timed: bool  # whether more counts than that an obligor defaults by the horizon
    serial: Integers
    copies: Floats
    cuts: Floats  # this and the next three are by cut
    slope: Floats
    sector: Integers
    inside: Floats  # a latent value in the cell that ends at the cut
    runs: Integers  # where the sector of the cuts changes, with 0 and their number
    cell_starts: Integers  # by counted row: its first cut, and the end of the last row's
    first_alive: Integers  # by counted row: its first cell that has not defaulted by the horizon


@inline
def fill_chances(names: TiltedObligors, stress: Floats, scale: float, chances: Floats) -> None:
    """By cut, the probability of a latent value at or below it."""
    has_long_runs = len(names.cuts) > _SHORT_RUN * len(names.runs)
    for i in range(0 if has_long_runs else len(names.cuts)):
        chances[i] = names.cuts[i] * scale + names.slope[i] * stress[Key(names.sector[i])]
    for run in range(len(names.runs) - 1 if has_long_runs else 0):
        first, end = names.runs[run], names.runs[run + 1]
        own, cuts, slope, out = stress[names.sector[first]], names.cuts[first:end], names.slope[first:], chances[first:]
        for i in range(len(cuts)):
            out[i] = cuts[i] * scale + slope[i] * own
    noise_chances(names.link, chances)


@inline
def _fill_uniforms(stratum: Key, serial: Integers, chances: Floats, multipliers: Floats, uniforms: Floats) -> None:
    """Uniforms that fall below their chances at the multiplied odds."""
    for i in range(len(uniforms)):
        drawn, normaliser = stratified_uniform(stratum, serial[i]), 1.0 + chances[i] * (multipliers[i] - 1.0)
        uniforms[i] = max(drawn * normaliser / multipliers[i], 1.0 - (1.0 - drawn) * normaliser)


@inline
def _keep_exits(names: TiltedObligors, chances: Floats, uniforms: Floats, kept: Integers, end: int) -> int:
    """Appends the single obligors that exit at some date."""
    if names.has_other_exits:
        low, high = chances[len(names.copies) :], chances[len(names.copies) + names.singles :]
        for i in range(names.singles):
            kept[Key(end)] = i
            end += (uniforms[i] <= low[i]) | (uniforms[i] > high[i])
    else:
        for i in range(names.singles):
            kept[Key(end)] = i
            end += uniforms[i] <= chances[i]
    return end


@inline
def _fill_latents(
    names: TiltedObligors, stress: Floats, scale: float, chances: Floats, uniforms: Floats, kept: Integers, out: Floats
) -> None:
    if not names.is_timed:
        for i in range(len(out)):
            out[i] = -np.inf
        return
    for i in range(len(kept)):
        out[i] = min(max(uniforms[Key(kept[i])], LEAST_UNIFORM), MOST_UNIFORM)
    invert_link(names.link, out)
    for i in range(len(kept)):
        obligor = Key(kept[i])
        # A default stays one however far out its uniform lies.
        ceiling = names.cuts[obligor] * scale if uniforms[obligor] <= chances[obligor] else np.inf
        out[i] = min(out[i] - names.slope[obligor] * stress[Key(names.sector[obligor])], ceiling)


@routine
def _split_into_cells(
    names: TiltedObligors, key: Key, row: int, defaults: float, alive: float, below: Floats, found: Candidates, end: int
) -> int:
    """Appends a counted row's occupied cells. `below` is by cut, and the latent values are yet to be scaled."""
    counted = row - names.singles
    first, middle, stop = names.cell_starts[counted], names.first_alive[counted], names.cell_starts[counted + 1]
    left = defaults
    for step in range(stop - first):
        if step < middle - first:
            cell = middle - 1 - step
            chance = below[cell - 1] / below[cell] if cell > first else 0.0
        else:
            cell = first + step
            left = alive if cell == middle else left
            chance = (1.0 - below[cell]) / (1.0 - (below[cell - 1] if cell > first else 0.0))
        further = binomial(subkey(key, step + 1), left, chance)
        found.obligor[end], found.latent[end], found.copies[end] = row, names.inside[cell], left - further
        end += left > further
        left = further
    return end


class PathState(NamedTuple):
    """What is known of one path once its aim has set the odds. The last two are scratch, by obligor."""

    key: Key
    path: int
    giant: int  # the one that is made to default, or -1
    chances: Floats
    odds: Floats
    uniforms: Floats
    defaults: Floats  # kept for counted rows only


@inline
def draw_singles(
    names: TiltedObligors, by_obligor: Floats, draws: CommonDraws, state: PathState, found: Candidates
) -> tuple[int, Lanes, int]:
    """Appends the single obligors that exit, and the forced copy of a counted row.

    Returns where they end, the sum of `by_obligor` over their defaults, and the place of the forced default.
    """
    key, path, giant, chances, odds, uniforms, _ = state
    _fill_uniforms(draws.strata[path], names.serial, chances, odds, uniforms[: names.singles])
    if giant >= 0:
        uniforms[giant] = chances[giant] * uniform(key, -3)
    start = found.starts[path]
    end = _keep_exits(names, chances, uniforms, found.obligor, start)
    found.obligor[end] = giant
    end += giant >= names.singles
    kept, sums, forced_at = found.obligor[start:end], splat(0.0), -1
    _fill_latents(names, draws.stress[path], draws.scale[path], chances, uniforms, kept, found.latent[start:end])
    for i in range(len(kept)):
        hit = np.float64(uniforms[Key(kept[i])] <= chances[Key(kept[i])])
        sums = sums + splat(hit) * load(by_obligor, kept[i])
        forced_at = start + i if kept[i] == giant else forced_at
    for at in range(start, end if len(found.copies) else start):
        found.copies[at] = 1.0
    return end, sums, forced_at


@routine
def draw_counted(
    names: TiltedObligors, by_obligor: Floats, scale: float, state: PathState, found: Candidates, end: int
) -> tuple[int, Lanes]:
    """Appends the counted rows' cells. Returns where they end, and the sum of `by_obligor` over their defaults."""
    start, sums, chances = end, splat(0.0), state.chances
    for row in range(names.singles, len(names.copies)):
        key, is_forced, odds = subkey(state.key, names.serial[row]), np.float64(row == state.giant), state.odds[row]
        copies = names.copies[row] - is_forced
        defaults = binomial(subkey(key, 0), copies, chances[row] * odds / (1.0 + chances[row] * (odds - 1.0)))
        sums = sums + splat(defaults) * load(by_obligor, row)
        state.defaults[row] = defaults + is_forced
        end = _split_into_cells(names, key, row, defaults, copies - defaults, chances, found, end)
    for at in range(start, end):
        found.latent[at] *= scale
    return end, sums
