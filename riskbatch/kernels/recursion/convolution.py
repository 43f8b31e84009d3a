"""Lattice laws, eight side by side, that keep only the window of cells that hold mass.

A law is an array of lanes and a window (first row, end row, cell of the first row). Rows within MARGIN of the
window may be overwritten.
"""

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import inline, routine
from riskbatch.kernels.jit.lanes import Lanes, any_above, load, splat, store

Window = tuple[int, int, int]
MARGIN = 8
MOST_EXCESS = 1e100
"""A law that `add_by_odds` has left this many times too large must be divided before it overflows."""
_BLOCK = 8


@inline
def trimmed(law: Floats, window: Window, negligible: Lanes) -> Window:
    """The window without the rows at either end that are negligible in every lane."""
    first, end, cell = window
    while end > first and not any_above(load(law, end - 1), negligible):
        end -= 1
    start = first
    while start < end and not any_above(load(law, start), negligible):
        start += 1
    return start, end, cell + start - first


@routine
def convolve(
    source: Floats, window: Window, taps: Floats, shifts: Integers, used: int, cells: tuple[int, int], target: Floats
) -> Window:
    """Writes to `target` the law after an amount of `shifts[i]` cells with chance `taps[i]`; returns its window.

    Shifts never fall. Only the cells from `cells[0]` to `cells[1]` are kept.
    """
    first, end, cell = window
    if used == 0 or end <= first:
        return MARGIN, MARGIN, cell
    zero = splat(0.0)
    for row in range(1, _BLOCK):
        store(source, first - row, zero)
        store(source, end - 1 + row, zero)
    low = max(cell + shifts[0], cells[0])
    width = max(min(cell + end - first + shifts[used - 1], cells[1] + 1) - low, 0)
    if end - first == 1:
        for out in range(width):
            store(target, MARGIN + out, zero)
        for tap in range(used):
            out = cell + shifts[tap] - low
            if 0 <= out < width:
                store(target, MARGIN + out, load(target, MARGIN + out) + load(taps, tap) * load(source, first))
        return MARGIN, MARGIN + width, low
    oldest, newest = 0, 0
    for out in range(0, width, _BLOCK):
        row = first + low - cell + out
        while newest < used and row - shifts[newest] > first - _BLOCK:
            newest += 1
        while oldest < newest and row - shifts[oldest] >= end:
            oldest += 1
        sum0 = sum1 = sum2 = sum3 = sum4 = sum5 = sum6 = sum7 = zero
        for tap in range(oldest, newest):
            chance, origin = load(taps, tap), row - shifts[tap & 0x7FFFFFFF]  # the mask spares a check for a sign
            sum0 = sum0 + chance * load(source, origin)
            sum1 = sum1 + chance * load(source, origin + 1)
            sum2 = sum2 + chance * load(source, origin + 2)
            sum3 = sum3 + chance * load(source, origin + 3)
            sum4 = sum4 + chance * load(source, origin + 4)
            sum5 = sum5 + chance * load(source, origin + 5)
            sum6 = sum6 + chance * load(source, origin + 6)
            sum7 = sum7 + chance * load(source, origin + 7)
        store(target, MARGIN + out, sum0)
        store(target, MARGIN + out + 1, sum1)
        store(target, MARGIN + out + 2, sum2)
        store(target, MARGIN + out + 3, sum3)
        store(target, MARGIN + out + 4, sum4)
        store(target, MARGIN + out + 5, sum5)
        store(target, MARGIN + out + 6, sum6)
        store(target, MARGIN + out + 7, sum7)
    return MARGIN, MARGIN + width, low


@routine
def add_by_odds(law: Floats, window: Window, odds: Lanes, step: float, top: int) -> Window:
    """Adds, in place, a name that moves `step` cells with these odds. Returns the window, which ends at the cell `top`.

    The law is left divided by the chance that the name stays, so cells that it cannot reach need no pass.
    The step is split over two cells, keeping its mean.
    """
    first, end, cell = window
    shift, stop = int(min(step, top + 1.0)), first + top + 1 - cell
    if first + shift >= stop:
        return window
    zero, near, far = splat(0.0), odds * splat(shift + 1 - step), odds * splat(step - shift)
    stop = min(end + shift + (step > shift), stop)
    store(law, first - 1, zero)
    for row in range(end, min(first + shift, stop)):
        store(law, row, zero)
    # Downwards, so that each row is read before it changes; first through the rows that were empty.
    moved = load(law, stop - 1 - shift) if stop - shift <= end else zero
    for row in range(stop - 1, max(end, first + shift) - 1, -1):
        below = load(law, row - shift - 1)
        store(law, row, near * moved + far * below)
        moved = below
    for row in range(end - 1, first + shift - 1, -1):
        below = load(law, row - shift - 1)
        store(law, row, load(law, row) + near * moved + far * below)
        moved = below
    return first, stop, cell


@routine
def divide_by_excess(law: Floats, window: Window, excess: Lanes) -> Lanes:
    """Divides the law, in place, by the factor by which it is too large. Returns the factor that is left, 1."""
    for row in range(window[0], window[1]):
        store(law, row, load(law, row) / excess)
    return splat(1.0)


@inline
def _pair(first: Lanes, second: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    first_stays, second_stays = splat(1.0) - first, splat(1.0) - second
    return first_stays * second_stays, first * second_stays + first_stays * second, first * second


@inline
def tally_four(law: Floats, window: Window, chances: Floats, name: int, names: int) -> Window:
    """Adds the exits of up to four names to the law of a count, in place and in one pass. Returns its window."""
    zero = splat(0.0)
    left0, left1, left2 = _pair(load(chances, name), load(chances, name + 1) if names > 1 else zero)
    right0, right1, right2 = _pair(
        load(chances, name + 2) if names > 2 else zero, load(chances, name + 3) if names > 3 else zero
    )
    none, one = left0 * right0, left0 * right1 + left1 * right0
    two = left0 * right2 + left1 * right1 + left2 * right0
    three, four = left1 * right2 + left2 * right1, left2 * right2
    first, end, cell = window
    due1, due2, due3, due4 = zero, zero, zero, zero
    for row in range(first, end):
        mass = load(law, row)
        store(law, row, mass * none + due1)
        due1, due2, due3, due4 = mass * one + due2, mass * two + due3, mass * three + due4, mass * four
    store(law, end, due1)
    store(law, end + 1, due2)
    store(law, end + 2, due3)
    store(law, end + 3, due4)
    return first, end + names, cell
