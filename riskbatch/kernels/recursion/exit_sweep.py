"""The fast case of `sweep`: names with one or two exits, and the payoffs max(cap - sum, 0) for several caps.

These payoffs are shifts of one another. So one backward function, the mean shortage H(y) = E max(y - later names, 0),
serves all caps. What a name's exit does to H, its gain H(y - step) - H(y), both values the name and folds it into H.
"""

from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import inline, kernel, routine
from riskbatch.kernels.jit.lanes import LANES, Lanes, lane_rows, larger, load, splat, store, total
from riskbatch.kernels.recursion.conditional import Exits, fill_chances
from riskbatch.kernels.recursion.convolution import trimmed
from riskbatch.kernels.recursion.nodes import NodeLanes, Nodes, node_lanes

_FLOOR = 1e-100  # keeps products from becoming subnormal, which is slow


class CappedExits(NamedTuple):
    """Names and caps on a lattice, in cells. Neither need be whole."""

    steps: Floats  # by kind of exit and name
    copies: Floats
    caps: Floats
    negligible: float  # a cell is dropped when its share of the final law is below this


class _Workspace(NamedTuple):
    chances: Floats  # by form, kind and name
    laws: Floats  # by stage and cell
    spans: Integers  # by stage, the rows of its law that hold mass
    shortage: Floats  # H, by cell
    gains: Floats  # by kind and cell
    sums: Floats  # the changes so far, laid out as a date of the result and not yet added over the lanes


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
def _go_forward(lattice: CappedExits, name_of: Integers, least: Lanes, space: _Workspace) -> None:
    """Fills in the law before each stage, and the span of its rows that hold mass."""
    laws, spans, width = space.laws, space.spans, len(space.shortage)
    store(laws, 0, splat(1.0))
    spans[0, 0], spans[0, 1] = 0, 1
    for stage in range(1, len(name_of)):
        before, law = laws[(stage - 1) * width : stage * width], laws[stage * width : (stage + 1) * width]
        first, end = spans[stage - 1, 0], spans[stage - 1, 1]
        if end > first:
            end = _add_name(before, (first, end), space.chances, lattice.steps, name_of[stage - 1], law)
        spans[stage, 0], spans[stage, 1], _ = trimmed(law, (first, end, 0), least)


@routine
def _fill_gains(shortage: Floats, step: float, gains: Floats) -> None:
    """Writes H(y - step) - H(y) for each cell y. H is 0 up to the cell 0."""
    shift = int(min(step, len(shortage) - 1.0))
    near, far = splat(shift + 1 - step), splat(step - shift)
    for row in range(shift + 1):
        store(gains, row, splat(0.0) - load(shortage, row))
    below = splat(0.0)
    for row in range(shift + 1, len(shortage)):
        moved = load(shortage, row - shift)
        store(gains, row, near * moved + far * below - load(shortage, row))
        below = moved


@inline
def _mean_gain(law: Floats, span: tuple[int, int], gains: Floats, cap: float) -> Lanes:
    """The sum over cells x of law(x) gain(cap - x)."""
    cell = int(cap)
    here = further = splat(0.0)
    above = load(gains, max(cell + 1 - span[0], 0))
    for row in range(span[0], min(span[1], cell + 1)):
        mass, gain = load(law, row), load(gains, cell - row)
        here, further, above = here + mass * gain, further + mass * above, gain
    return here + (further - here) * splat(cap - cell)


@routine
def _go_back(lattice: CappedExits, name_of: Integers, at: NodeLanes, space: _Workspace) -> None:
    """Values each name's last copy between the law before it and the mean shortage after it."""
    (kinds, names), (chances, laws, spans, shortage, gains, sums) = lattice.steps.shape, space
    width, last, caps, moves = len(shortage), len(name_of) - 1, lattice.caps, len(chances) // lattice.steps.size - 1
    for row in range(width):
        store(shortage, row, splat(float(row)))
    for stage in range(last, -1, -1):
        name, span = name_of[stage], (spans[stage, 0], spans[stage, 1])
        for kind in range(kinds):
            _fill_gains(shortage, lattice.steps[kind, name], gains[kind * width :])
        for kind in range(kinds):
            chance, own = load(chances, kind * names + name), gains[kind * width :]
            for row in range(width):
                store(shortage, row, load(shortage, row) + splat(_FLOOR) + chance * load(own, row))
            for cap in range(len(caps) if span[1] > span[0] and (stage == last or name_of[stage + 1] != name) else 0):
                gain = _mean_gain(laws[stage * width :], span, own, caps[cap])
                for move in range(moves):
                    change = gain * (load(chances, ((move + 1) * kinds + kind) * names + name) - chance)
                    row = 2 * ((name * len(caps) + cap) * moves + move)
                    store(sums, row, load(sums, row) + change * at.weight)
                    store(sums, row + 1, load(sums, row + 1) + change * at.check_weight)


@kernel
def exit_sweep(forms: Exits, nodes: Nodes, lattice: CappedExits) -> Floats:
    """The change in E max(cap - sum, 0), in cells, if one copy of a name moves; by date, name, cap, move and rule.

    `forms` has all names as they are, and then all again after each move. Caps are above 0.
    """
    (kinds, names), dates = lattice.steps.shape, len(nodes.starts) - 1
    moves, width = forms.slope.shape[1] // names - 1, int(lattice.caps.max()) + 2
    changes = np.empty((dates, names * len(lattice.caps) * moves * 2))
    name_of, scratch = np.repeat(np.arange(names), lattice.copies.astype(np.int64)), lane_rows(1)
    chances, sums = lane_rows((1 + moves) * kinds * names), lane_rows(changes.shape[1])
    laws, spans = lane_rows(len(name_of) * width), np.empty((len(name_of), 2), np.int64)
    space = _Workspace(chances, laws, spans, lane_rows(width), lane_rows(kinds * width), sums)
    for date in range(dates):
        for row in range(len(sums)):
            store(sums, row, splat(0.0))
        end = nodes.starts[date + 1]
        for node in range(nodes.starts[date], end, LANES):
            at = node_lanes(nodes, node, end, lattice.negligible, scratch)
            for form in range(1 + moves):
                fill_chances(forms, date, form * names, names, at.factor, at.scale, chances[form * kinds * names :])
            _go_forward(lattice, name_of, at.least, space)
            _go_back(lattice, name_of, at, space)
        for row in range(len(sums)):
            changes[date, row] = total(load(sums, row))
    return changes.reshape(dates, names, len(lattice.caps), moves, 2)
