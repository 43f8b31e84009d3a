"""The fast case of `sweep`: names with one or two exits, and the payoffs max(cap - sum, 0) for several caps.

These payoffs are shifts of one another. So one backward function, the mean shortage H(y) = E max(y - later names, 0),
serves all caps, and a name is folded into it by the very pass that adds a name to the forward law.
"""

from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import kernel, routine
from riskbatch.kernels.jit.lanes import LANES, Lanes, lane_rows, larger, load, splat, store, total
from riskbatch.kernels.recursion.conditional import Exits, fill_chances
from riskbatch.kernels.recursion.convolution import trimmed
from riskbatch.kernels.recursion.nodes import Nodes, node_lanes

_FLOOR = 1e-100  # keeps products from becoming subnormal, which is slow


class CappedExits(NamedTuple):
    """Names and caps on a lattice, in cells. Neither need be whole."""

    steps: Floats  # by kind of exit and name
    copies: Floats
    caps: Floats
    negligible: float  # a cell is dropped when its share of the final law is below this


@routine
def _add_name(source: Floats, span: tuple[int, int], chances: Floats, steps: Floats, name: int, target: Floats) -> int:
    """Writes to `target` the rows `span` of `source` convolved with one copy of the name. Returns where they end."""
    (first, end), (kinds, names), width = span, steps.shape, len(target)
    stay, stop = splat(1.0), end
    for kind in range(kinds):
        stay = stay - load(chances, kind * names + name)
        stop = max(stop, int(min(end + steps[kind, name] + 1.0, width)))
    stay = larger(stay, splat(0.0))
    for row in range(first, end):
        store(target, row, stay * load(source, row) + splat(_FLOOR))
    for row in range(end, stop):
        store(target, row, splat(0.0))
    for kind in range(kinds):
        step = min(steps[kind, name], width)
        for shift in range(int(step), int(step) + 1 + (step > int(step))):
            chance = load(chances, kind * names + name) * splat(1.0 - abs(step - shift))
            for row in range(first, min(end, width - shift)):
                store(target, row + shift, load(target, row + shift) + chance * load(source, row))
    return stop


@routine
def _mean_shortage(law: Floats, span: tuple[int, int], shortage: Floats, cap: float) -> Lanes:
    """The sum over cells x of law(x) H(cap - x)."""
    cell = int(max(cap, -1.0) + 1.0) - 1
    here = further = splat(0.0)
    for row in range(span[0], min(span[1], cell + 1)):
        mass = load(law, row)
        here, further = here + mass * load(shortage, cell - row), further + mass * load(shortage, cell + 1 - row)
    return here + (further - here) * splat(cap - cell)


@routine
def _value_moves(
    law: Floats,
    span: tuple[int, int],
    shortage: Floats,
    lattice: CappedExits,
    name: int,
    chances: Floats,
    weights: tuple[Lanes, Lanes],
    changes: Floats,
) -> None:
    """Adds to `changes`, by rule, move, cap and name, what the name's moves are worth at these nodes."""
    kinds, names = lattice.steps.shape
    for place in range(len(lattice.caps)):
        staying = _mean_shortage(law, span, shortage, lattice.caps[place])
        for kind in range(kinds):
            row = kind * names + name
            gain = _mean_shortage(law, span, shortage, lattice.caps[place] - lattice.steps[kind, name]) - staying
            for move in range(changes.shape[1]):
                change = gain * (load(chances, (move + 1) * kinds * names + row) - load(chances, row))
                changes[0, move, place, name] += total(change * weights[0])
                changes[1, move, place, name] += total(change * weights[1])


@kernel
def exit_sweep(forms: Exits, nodes: Nodes, lattice: CappedExits) -> Floats:
    """The change in E max(cap - sum, 0), in cells, if one copy of a name moves; by date, rule, move, cap and name.

    `forms` has all names as they are, and then all again after each move.
    """
    (kinds, names), dates = lattice.steps.shape, len(nodes.starts) - 1
    moves, width = forms.slope.shape[1] // names - 1, int(lattice.caps.max()) + 2
    changes = np.zeros((dates, 2, moves, len(lattice.caps), names))
    name_of = np.repeat(np.arange(names), lattice.copies.astype(np.int64))
    laws, spans = lane_rows(len(name_of) * width), np.empty((len(name_of), 2), np.int64)
    shortages, chances, scratch = lane_rows(2 * width), lane_rows((1 + moves) * kinds * names), lane_rows(1)
    for date in range(dates):
        end = nodes.starts[date + 1]
        for node in range(nodes.starts[date], end, LANES):
            at = node_lanes(nodes, node, end, lattice.negligible, scratch)
            for form in range(1 + moves):
                fill_chances(forms, date, form * names, names, at.factor, at.scale, chances[form * kinds * names :])
            _go_forward(lattice, name_of, chances, at.least, laws, spans)
            _go_back(lattice, name_of, chances, (at.weight, at.check_weight), laws, spans, shortages, changes[date])
    return changes


@routine
def _go_forward(
    lattice: CappedExits, name_of: Integers, chances: Floats, least: Lanes, laws: Floats, spans: Integers
) -> None:
    """Fills in the law before each stage, and the span of its rows that hold mass."""
    width = len(laws) // len(name_of)
    store(laws, 0, splat(1.0))
    spans[0, 0], spans[0, 1] = 0, 1
    for stage in range(1, len(name_of)):
        before, law = laws[(stage - 1) * width : stage * width], laws[stage * width : (stage + 1) * width]
        first, end = spans[stage - 1, 0], spans[stage - 1, 1]
        if end > first:
            end = _add_name(before, (first, end), chances, lattice.steps, name_of[stage - 1], law)
        spans[stage, 0], spans[stage, 1], _ = trimmed(law, (first, end, 0), least)


@routine
def _go_back(
    lattice: CappedExits,
    name_of: Integers,
    chances: Floats,
    weights: tuple[Lanes, Lanes],
    laws: Floats,
    spans: Integers,
    shortages: Floats,
    changes: Floats,
) -> None:
    """Values each name's last copy between the law before it and the mean shortage after it."""
    width, last = len(shortages) // 2, len(name_of) - 1
    for row in range(width):
        store(shortages, last % 2 * width + row, splat(float(row)))
    for stage in range(last, -1, -1):
        here, other, name = stage % 2 * width, (1 - stage % 2) * width, name_of[stage]
        shortage, span = shortages[here : here + width], (spans[stage, 0], spans[stage, 1])
        if span[1] > span[0] and (stage == last or name_of[stage + 1] != name):
            _value_moves(laws[stage * width :], span, shortage, lattice, name, chances, weights, changes)
        _add_name(shortage, (0, width), chances, lattice.steps, name, shortages[other : other + width])
