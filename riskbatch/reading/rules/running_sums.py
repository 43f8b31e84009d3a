"""The arithmetic of totals: which rows equal the sum of others, and how likely that is by chance."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats

_MOST_BLOCKS = 200
_RARE, _RARE_FOR_A_WHOLE_TAPE = 1e-3, 0.07
"""Chances below which sums are no coincidence. A tape has many ways to start with some, but few to consist of them."""
_SAMPLE = 1000
_MANY_ROWS, _TELLING_DIGITS = 10, 5


class PieceSum(NamedTuple):
    """The amounts of one piece of an input, and the place of the largest."""

    largest: float
    file: str
    row: int
    total: float
    rows: int


def is_telling(amount: float) -> bool:
    """Whether a sum has too many significant digits to be met by chance."""
    return len(f"{amount:.11e}".partition("e")[0].replace(".", "").strip("0")) >= _TELLING_DIGITS


def total_of_all(pieces: Sequence[PieceSum]) -> PieceSum | None:
    """The piece whose largest row is the sum of all the input's other rows, if no single piece could show that."""
    if len(pieces) < 2:
        return None
    top, rows = max(pieces), sum(piece.rows for piece in pieces)
    adds_up = math.isclose(2 * top.largest, sum(piece.total for piece in pieces), rel_tol=1e-6)
    is_rare = rows >= _MANY_ROWS or (rows > 2 and is_telling(top.largest))
    return top if adds_up and is_rare and top.largest > 0 else None


def _last_digit(amounts: Floats) -> float:
    """The value of the last decimal place that the first amounts use; 1 for whole numbers."""
    first = amounts[:_SAMPLE]
    return next((10.0**-places for places in range(6) if (first.round(places) == first).all()), 1e-6)


def _chance_of(amounts: Floats, at: int, slack: float = 0.0) -> float:
    """Roughly, that a row meets a given sum of its own size by accident. Round amounts do so often."""
    digit = _last_digit(amounts)
    in_digits = np.rint(np.abs(amounts[:_SAMPLE] / digit).clip(0, 2.0**62)).astype(np.int64)
    grain = digit * np.gcd.reduce(in_digits)  # The amounts, and so their sums, are multiples of this.
    equals = np.count_nonzero(amounts == amounts[at]) - 1
    return min(1.0, max((grain + 2 * slack) / amounts[at], equals / len(amounts)))


def unmarked_totals(amounts: Floats) -> list[int]:
    """The positions of totals that stand below their rows, or else above them. `amounts` are finite."""
    if below := _below_their_rows(amounts):
        return below
    from_the_end = _below_their_rows(amounts[::-1])
    return [len(amounts) - 1 - at for at in reversed(from_the_end)]


def _below_their_rows(amounts: Floats) -> list[int]:
    """Follows each chain of blocks and their sums from the first row, and gives the least likely one."""
    running, digit = np.concatenate([[0.0], amounts.cumsum()]), _last_digit(amounts)
    excess, noise = running[:-1] - amounts, 1e-13 * abs(running[-1])
    # By the start of the next block: the chance that the totals before it are accidents, and their positions.
    chains: dict[int, tuple[float, list[int]]] = {0: (1.0, [])}
    starts = [0]
    for start in starts:
        gaps = np.abs(excess[start + 2 :] - running[start])
        near = np.flatnonzero(gaps <= digit * len(amounts) ** 0.5 + noise)[:_MOST_BLOCKS]
        for at in (start + 2 + near).tolist():
            # Each shown amount may be off by half of the last digit shown.
            gap, slack = gaps[at - start - 2], min(digit * (at - start) ** 0.5, 1e-3 * amounts[at])
            if amounts[at] > 0 and gap <= slack + noise and at + 1 not in chains and len(starts) < _MOST_BLOCKS:
                chance, totals = chains[start]
                chains[at + 1] = chance * _chance_of(amounts, at, gap), [*totals, at]
                starts.append(at + 1)
    last = len(amounts) - 1
    if last in chains and np.isclose(amounts[chains[last][1]].sum(), amounts[last], rtol=1e-4):
        chains[last + 1] = chains[last][0], [*chains[last][1], last]
    if last + 1 in chains and chains[last + 1][0] <= _RARE_FOR_A_WHOLE_TAPE:
        return chains[last + 1][1]
    chance, totals = min(chains.values())
    return totals if chance <= _RARE else []


class BlockSums:
    """Sums of the amounts between the totals found so far."""

    def __init__(self, amounts: Floats) -> None:
        self.amounts = amounts
        self._finite = np.where(np.isfinite(amounts), amounts, 0.0)
        self._running = np.concatenate([[0.0], np.cumsum(self._finite)])
        self._starts, self._closed = [0], [0.0]
        """Where each block starts, and the sum of the totals before it."""

    def close(self, at: int) -> None:
        """Ends the current block with the total or heading at position `at`."""
        self._starts.append(at + 1)
        self._closed.append(self._closed[-1] + self._finite[at])

    def block(self, at: int) -> Floats:
        """The amounts from the start of the current block up to, and without, position `at`."""
        return self._finite[self._starts[-1] : at]

    @property
    def has_totals(self) -> bool:
        """Whether any block has been closed."""
        return len(self._starts) > 1

    def running_sums(self) -> Iterator[int]:
        """The rows that equal the sum of two or more rows before them, counted from the last such row."""
        excess, start = self._running[:-1] - self._finite, 0
        for _ in range(_MOST_BLOCKS):
            found = np.flatnonzero(np.abs(excess[start + 2 :] - self._running[start]) <= 1e-11 * self._running[-1])
            if not len(found):
                return
            start += int(found[0]) + 3
            yield start - 1

    def rows_summed(self, at: int, *, rounded: bool) -> int:
        """How many rows add up to this one: some blocks above it or, if it heads a block, rows below. Else 0."""
        amount = self.amounts[at]
        if not 1e-9 * abs(self._running[-1]) < amount < math.inf:  # A smaller one is within the sums' rounding.
            return 0
        # Each shown amount may be off by half of the last digit shown.
        decimals = f"{amount:.6f}".rstrip("0").partition(".")[2]
        digit = 10.0 ** -len(decimals) if rounded else 0.0
        blocks = np.array([0, *range(max(1, len(self._starts) - _MOST_BLOCKS), len(self._starts))])
        starts, closed = np.array([self._starts[b] for b in blocks]), np.array([self._closed[b] for b in blocks])
        sums = self._running[at] - self._running[starts] - (self._closed[-1] - closed)
        counts = at - starts - (len(self._starts) - 1 - blocks)
        if at == 0 or (rounded and at == self._starts[-1]):
            sums = np.append(sums, self._running[-1] - self._running[at + 1])
            counts = np.append(counts, len(self.amounts) - at - 1)
        slack = np.minimum(digit * np.sqrt(counts), 1e-3 * amount) + 1e-11 * self._running[-1]
        return int(counts[np.abs(sums - amount) <= slack].max(initial=0))
