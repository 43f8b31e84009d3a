"""What every source of paths answers, and the part that turns exits into amounts."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.simulation.path_losses import (
    CountedNames,
    Obligors,
    Severities,
    add_counted,
    draw_losses,
    share_out,
    sum_exits,
)
from riskbatch.kernels.simulation.skipping import Candidates, CommonDraws, candidates
from riskbatch.portfolio.book.book import Book

_CANDIDATES_AT_ONCE = 2**19
_NONE = np.empty(0)


class PathLosses(NamedTuple):
    """Some paths of a block, with `amounts` by kind, path and date. `found` is overwritten by the next ones."""

    weights: Floats
    amounts: Floats
    scale: Floats
    found: Candidates
    drawn: Floats
    counted_losses: Floats


class PathSource(ABC):
    """A way to draw who exits on each path. What they lose is worked out here, for every source alike."""

    obligors: Obligors
    counted: CountedNames | None = None
    severities: Severities
    warnings: tuple[str, ...] = ()
    effort: float
    """The work of one path, in obligors of a copula."""

    @abstractmethod
    def draw(self, draws: CommonDraws, found: Candidates, stream: np.random.Generator) -> None:
        """Fills `found`. The stream is for common draws that the draws do not hold."""

    def exits(self, draws: CommonDraws, weights: Floats, stream: np.random.Generator) -> Iterator[PathLosses]:
        """The losses of the paths of these draws, a few at a time so that memory does not depend on their number."""
        obligors, paths = len(self.obligors.name), len(draws.keys)
        counted = 0 if self.counted is None else len(self.counted.copies)
        step = min(paths, max(1, _CANDIDATES_AT_ONCE // (obligors + counted + self.obligors.low.shape[1])))
        found = candidates(step, obligors)
        for first in range(0, paths, step):
            chosen = slice(first, first + step)
            part = CommonDraws._make(values[chosen] for values in draws)
            self.draw(part, found, stream)
            drawn = draw_losses(self.obligors, self.severities, part, found) if len(self.severities.lgd) else _NONE
            amounts = sum_exits(self.obligors, part.scale, found, drawn)
            counted_losses = (
                _NONE
                if self.counted is None
                else add_counted(self.counted, self.severities, part, amounts, weights[chosen])
            )
            yield PathLosses(weights[chosen], amounts, part.scale, found, drawn, counted_losses)

    def share_out(self, paths: PathLosses, weights: Floats, shares: Floats) -> None:
        """Adds to `shares`, by name and column, the losses at the horizon times each column of the paths' weights."""
        share_out(self.obligors, paths.scale, paths.found, paths.drawn, weights, shares)
        if self.counted is not None:
            (losses, at_mean_lgd), names = paths.counted_losses, self.counted.obligors.name
            shares[names, 0] += np.einsum("pc,p->c", losses - at_mean_lgd, weights[:, 0])
            shares[names, 1:] += np.einsum("pc,pk->ck", losses, weights[:, 1:])


def obligors_of(book: Book, names: Integers, serial: Integers, sector: Integers, thresholds: Floats) -> Obligors:
    """An obligor for each entry of `names`, which are places in the book.

    `sector` is by name, and `thresholds` by end (low or high), name and date.
    """
    low, high = (np.ascontiguousarray(end[names]) for end in thresholds)
    return Obligors(names, serial, sector[names], book.exposure[names], book.loss[names], low, high)


def severities_of(book: Book) -> Severities:
    """The laws of the book's LGDs, by name; empty if none is random."""
    tie = book.copula.lgd_correlation
    if book.loss_std is None and not tie:
        return Severities(_NONE, _NONE, 0.0, _NONE)
    lgd = np.divide(book.loss, book.exposure, out=np.zeros(len(book.loss)), where=book.exposure > 0).clip(0, 1)
    concentration = np.zeros(len(lgd))
    if book.loss_std is not None:
        spread = book.loss_std > 1e-9 * book.exposure
        variance = (book.loss_std[spread] / book.exposure[spread]) ** 2
        concentration[spread] = np.maximum((lgd * (1 - lgd))[spread] / variance - 1, 1e-12)
    return Severities(lgd, ndtri(lgd) / np.sqrt(1 - tie), float(np.sqrt(tie / (1 - tie))), concentration)
