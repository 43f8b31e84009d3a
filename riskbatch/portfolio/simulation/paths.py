"""What every source of paths answers, and the part that turns exits into amounts."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.simulation.path_losses import (
    Crowds,
    Members,
    Severities,
    add_crowds,
    draw_losses,
    share_out,
    sum_exits,
)
from riskbatch.kernels.simulation.skipping import Candidates, Economies, candidates
from riskbatch.portfolio.book.book import Book

_CANDIDATES_AT_ONCE = 2**19
_NONE = np.empty(0)


class Exited(NamedTuple):
    """Some paths of a block. `found` is overwritten by the next ones."""

    weights: Floats
    amounts: Floats
    scale: Floats
    found: Candidates
    drawn: Floats
    crowd_losses: Floats


class PathSource(ABC):
    members: Members
    crowds: Crowds | None = None
    severities: Severities
    warnings: tuple[str, ...] = ()
    effort: float
    """The work of one path, in obligors of a copula."""

    @abstractmethod
    def draw(self, economies: Economies, found: Candidates, stream: np.random.Generator) -> None:
        """Fills `found`. The stream is for common draws that the economies do not hold."""

    def exits(self, economies: Economies, weights: Floats, stream: np.random.Generator) -> Iterator[Exited]:
        """A few paths at a time, so that memory does not depend on their number."""
        members, paths = len(self.members.name), len(economies.keys)
        crowds = 0 if self.crowds is None else len(self.crowds.copies)
        step = min(paths, max(1, _CANDIDATES_AT_ONCE // (members + crowds + self.members.low.shape[1])))
        found = candidates(step, members)
        for first in range(0, paths, step):
            chosen = slice(first, first + step)
            part = Economies._make(values[chosen] for values in economies)
            self.draw(part, found, stream)
            drawn = draw_losses(self.members, self.severities, part, found) if len(self.severities.lgd) else _NONE
            amounts = sum_exits(self.members, part.scale, found, drawn)
            crowd_losses = (
                _NONE
                if self.crowds is None
                else add_crowds(self.crowds, self.severities, part, amounts, weights[chosen])
            )
            yield Exited(weights[chosen], amounts, part.scale, found, drawn, crowd_losses)

    def share_out(self, exited: Exited, weights: Floats, shares: Floats) -> None:
        """As the kernel of this name, crowds included."""
        share_out(self.members, exited.scale, exited.found, exited.drawn, weights, shares)
        if self.crowds is not None:
            (losses, at_mean_lgd), names = exited.crowd_losses, self.crowds.members.name
            shares[names, 0] += np.einsum("pc,p->c", losses - at_mean_lgd, weights[:, 0])
            shares[names, 1:] += np.einsum("pc,pk->ck", losses, weights[:, 1:])


def members_of(book: Book, names: Integers, serial: Integers, sector: Integers, thresholds: Floats) -> Members:
    """`sector` is by name, and `thresholds` by end (low or high), name and date."""
    low, high = (np.ascontiguousarray(end[names]) for end in thresholds)
    return Members(names, serial, sector[names], book.exposure[names], book.loss[names], low, high)


def severities_of(book: Book) -> Severities:
    """Empty if no LGD is random."""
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
