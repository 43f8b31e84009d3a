"""What every source of paths answers, and the part that turns exits into amounts."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.simulation.every_name import Blends, blend_factors
from riskbatch.kernels.simulation.exits import Candidates, CommonDraws, candidates
from riskbatch.kernels.simulation.path_losses import (
    DEFAULTED,
    LOSS,
    LOSS_AT_MEAN_LGD,
    REPAID,
    Claims,
    ForcedDefaults,
    Obligors,
    add_exits,
    draw_losses,
    share_out,
)
from riskbatch.kernels.simulation.tilting import Aims
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.simulation.layout import FactorLayout
from riskbatch.portfolio.simulation.sources.claims import claims_of
from riskbatch.portfolio.simulation.sources.rating_draws import RatingDraws
from riskbatch.portfolio.simulation.sources.repayments import balances, loans_of

_CANDIDATES_AT_ONCE = 2**20
_NONE = np.empty(0)
_UNFORCED = ForcedDefaults(_NONE, np.empty(0, np.int64), _NONE)
_ALL_DATES = -1


class Group(NamedTuple):
    """Obligors of a book that are drawn in one way."""

    obligors: Obligors
    claims: Claims
    most_candidates: int
    """On one path."""
    blends: Blends | None = None
    """By obligor, if each has its own blend of factors. That is then its sector."""

    def blended(self, factors: Floats) -> Floats:
        """Factors by path and factor as the obligors' sectors have them, by path and sector."""
        return factors if self.blends is None else blend_factors(self.blends, factors)


class Exited(NamedTuple):
    """A group's candidates on some paths, with their claims at the horizon and their random losses, if any."""

    obligors: Obligors
    claims: Claims
    found: Candidates
    drawn: Floats


class PathLosses(NamedTuple):
    """Some paths of a block, with `amounts` by kind, path and date. `exited` is overwritten by the next ones."""

    weights: Floats
    """The true density of each path over that with which it was drawn."""
    amounts: Floats
    scale: Floats
    exited: list[Exited]
    ratings: Sequence[RatingDraws]

    def share_out(self, weights: Floats, shares: Floats) -> None:
        """Adds to `shares`, by power, name and column, the defaults' losses times each column of the paths' weights."""
        for obligors, claims, found, drawn in self.exited:
            share_out(obligors, claims, found, drawn, self.scale, weights, shares)


class Density(NamedTuple):
    """The density of each path over its true one is `plain + per_harm * forced.done`, once the LGDs are drawn."""

    plain: Floats
    per_harm: Floats | None = None
    forced: ForcedDefaults = _UNFORCED
    """Among the obligors of the first group."""
    ratings: Sequence[RatingDraws] = ()
    """What the obligors' ratings have become, if they migrate."""


class PathSource(ABC):
    """A way to draw who exits on each path. What they lose is worked out here, for every source alike."""

    warnings: tuple[str, ...] = ()
    effort: float
    """The work of one path, in obligors of a copula."""
    room: int = 0
    """The numbers that one path needs beside its candidates."""

    def __init__(self, book: Book) -> None:
        self.groups: list[Group] = []
        self._loans, self._dates = loans_of(book), len(book.default)
        self._has_spread = book.loss_std is not None
        self._tie, self._repaid = book.copula.lgd_correlation, np.zeros(self._dates)
        if self._loans is not None:
            self._repaid = book.total_exposure - self._loans.scheduled_exposure()

    @abstractmethod
    def draw(
        self, draws: CommonDraws, aims: Aims, lost: Floats, found: Candidates, stream: np.random.Generator
    ) -> Density:
        """Fills the candidates of the first group, given what the second has `lost` by the horizon, by path.

        The stream is for common draws that the draws do not hold.
        """

    def draw_rest(self, draws: CommonDraws, found: Candidates) -> list[RatingDraws]:
        """Fills the candidates of the second group under the true law. Only a source that has one is asked."""
        raise NotImplementedError

    @abstractmethod
    def default_times(self, names: Integers, latents: Floats, date: int) -> Floats:
        """For names that default by a date with these latent values, at a scale of 1: a time in that period."""

    def exits(self, draws: CommonDraws, aims: Aims, stream: np.random.Generator) -> Iterator[PathLosses]:
        """The losses of the paths of these draws, a few at a time so that memory does not depend on their number."""
        paths = len(draws.keys)
        step = min(paths, self._paths_at_once())
        found = [candidates(step, most, is_counted=most > len(obligors.name)) for obligors, _, most, _ in self.groups]
        for first in range(0, paths, step):
            part = CommonDraws._make(values[first : first + step] for values in draws)
            yield self._losses(part, Aims._make(values[first : first + step] for values in aims), found, stream)

    def _losses(
        self, draws: CommonDraws, aims: Aims, found: list[Candidates], stream: np.random.Generator
    ) -> PathLosses:
        amounts, exited, ratings = np.zeros((4, len(draws.keys), self._dates)), [], []
        amounts[REPAID] = self._repaid
        if len(self.groups) > 1:
            ratings = self.draw_rest(draws, found[1])
            exited.append(self._add_group(self.groups[1], found[1], draws, _UNFORCED, amounts))
        lost = amounts[LOSS, :, -1] + sum(drawn.total for drawn in ratings)
        density = self.draw(draws, aims, lost, found[0], stream)
        if self.groups[0].most_candidates:
            exited.append(self._add_group(self.groups[0], found[0], draws, density.forced, amounts))
        if ratings := [*ratings, *density.ratings]:
            _revalue(amounts, np.sum([drawn.total for drawn in ratings], axis=0))
        giants = 0.0 if density.per_harm is None else density.per_harm * np.maximum(density.forced.done, 0.0)
        return PathLosses(1 / (density.plain + giants), amounts, draws.scale, exited, ratings)

    def _paths_at_once(self) -> int:
        room = sum(group.most_candidates for group in self.groups) + self._dates + self.room
        return max(1, _CANDIDATES_AT_ONCE // room)

    def _add_group(
        self, group: Group, found: Candidates, draws: CommonDraws, forced: ForcedDefaults, amounts: Floats
    ) -> Exited:
        """Where curves fall, the period of a default depends on the date, so each date is worked out alone."""
        obligors, claims = group.obligors, group.claims
        if self._tie:
            draws = draws._replace(downturn=group.blended(draws.downturn))
        is_one_pass = self._loans is None or obligors.is_final
        for date in [_ALL_DATES] if is_one_pass else range(self._dates):
            if self._loans is not None:
                claims = self._claims_when_due(obligors, found, draws.scale, date % self._dates)
            sized = forced if is_one_pass else _UNFORCED
            drawn = draw_losses(obligors, claims, draws, found, sized) if len(claims.lgd) else _NONE
            add_exits(obligors, claims, found, drawn, draws.scale, date, amounts)
        return Exited(obligors, claims, found, drawn)

    def _claims_when_due(self, obligors: Obligors, found: Candidates, scale: Floats, date: int) -> Claims:
        """By candidate, what it owes at its default; 0 if it has not defaulted by the date."""
        assert self._loans is not None
        starts = found.starts[: len(scale) + 1]
        chosen, latents, scales = found.obligor[: starts[-1]], found.latent[: starts[-1]], scale.repeat(np.diff(starts))
        hits = np.flatnonzero(latents <= obligors.low[chosen, date] * scales)
        names, amounts = obligors.name[chosen[hits]], np.zeros((3, len(chosen)))
        times = self.default_times(names, latents[hits] / scales[hits], date)
        for row, owed in zip(amounts, self._loans.owed(names, times), strict=True):
            row[hits] = owed
        return claims_of(amounts[0], amounts[1], amounts[2] if self._has_spread else None, self._tie, by_candidate=True)


def _revalue(amounts: Floats, changes: Floats) -> None:
    """Adds each path's change of value to its losses. Recoveries move to `REPAID`, so the notional keeps its bits."""
    amounts[REPAID] += amounts[DEFAULTED] - amounts[LOSS]
    amounts[[LOSS, LOSS_AT_MEAN_LGD], :, -1] += changes
    amounts[DEFAULTED] = amounts[LOSS]


def group_of(book: Book, names: Integers, serial: Integers, layout: FactorLayout, thresholds: Floats) -> Group:
    """An obligor for each entry of `names`, which are places in the book.

    `thresholds` are by end (low or high), name and date.
    """
    low, high = (np.ascontiguousarray(end[names]) for end in thresholds)
    is_final = bool((low[:, 1:] >= low[:, :-1]).all() and (high[:, 1:] <= high[:, :-1]).all())
    owed, can_leave = balances(book), bool((high < np.inf).any())
    blends = None if layout.weights is None else layout.blends(names, np.ones(len(names)))
    sector = layout.sector[names] if blends is None else np.arange(len(names))
    obligors = Obligors(names, serial, sector, low, high, owed[names] if len(owed) else owed, is_final, can_leave)
    loss_std = None if book.loss_std is None else book.loss_std[names]
    claims = claims_of(
        book.exposure[names], book.loss[names], loss_std, book.copula.lgd_correlation, by_candidate=False
    )
    return Group(obligors, claims, len(names), blends)
