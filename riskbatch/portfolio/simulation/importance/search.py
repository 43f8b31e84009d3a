"""The search for a book's ways into the tail, which gives its `Plan`. It draws no obligor and takes no seed."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from riskbatch.arrays import Floats
from riskbatch.dependence.sampling import FactorSampler
from riskbatch.kernels.jit.lanes import LANES
from riskbatch.kernels.simulation.streams import random_stream
from riskbatch.portfolio.simulation.importance.conditional_tail import ConditionalTail, Tail
from riskbatch.portfolio.simulation.importance.directions import probe, worst_point
from riskbatch.portfolio.simulation.importance.mixture import Mixture, Shifts, fit_shifts, joined, unit
from riskbatch.portfolio.simulation.importance.plan import Plan, RareStates, Tilts
from riskbatch.portfolio.simulation.importance.sketch import Sketch
from riskbatch.portfolio.simulation.importance.tilted_names import worth_tilting
from riskbatch.portfolio.simulation.risks import Risks

_TRUE_SHARE = 0.25
_EXTRA_FOR_THE_TOP = 5.0
"""Shares of the paths for the highest level, beyond each level's one. Without tilts the lower levels need them more."""
_MOST_AIMS, _LEAST_LEVEL = 4, 0.7
_MOST_GIANTS, _GIANT_RATIO = 32, 1.5
_RARE_WITHOUT_TILTS = 0.02
_POINTS, _POINTS_A_DIRECTION = 1024, 128
_FITTING_ROUNDS = 6
_WORTH_MORE_SHIFTS = 1.4
"""One shift stratifies better than several, so they must cut the paths' mean square by this factor."""
_USUAL_PATHS, _NEGLIGIBLE = 65_536, 5e-4


class _Demand(NamedTuple):
    """An aim before it has shifts: its share of the shifted paths, and where it wants them, by point of the sample."""

    share: float
    wanted: Floats


def search(risks: Risks, sampler: FactorSampler, levels: Floats, *, can_tilt: bool) -> tuple[Plan, Tilts]:
    """The plan for the tails at these levels. Without `can_tilt`, only giants get raised probabilities."""
    return _Search(risks, sampler, _spaced(levels), can_tilt).plan()


def _spaced(levels: Floats) -> Floats:
    """The levels that get an aim, rising. Each also serves its neighbours."""
    depths = ndtri(levels := np.unique(np.maximum(levels, _LEAST_LEVEL)))
    wanted = np.linspace(depths[-1], depths[0], min(_MOST_AIMS, 1 + int(np.ptp(depths) / 0.5)))
    return levels[np.unique(np.abs(depths - wanted[:, None]).argmin(axis=1))]


class _Search:
    def __init__(self, risks: Risks, sampler: FactorSampler, levels: Floats, can_tilt: bool) -> None:
        book, sizes = risks.book, risks.sizes
        self._risks, self._sizes, self._sampler = risks, sizes, sampler
        self._levels, self._can_tilt = levels, can_tilt
        self._defaults = book.default[-1] * book.count
        reach = np.where(self._defaults > 0, sizes.large, 0.0)
        largest = np.argpartition(-reach, min(_MOST_GIANTS, len(reach) - 1))[: _MOST_GIANTS + 1]
        self._largest = largest[np.lexsort((largest, -reach[largest]))]
        self._reach = np.append(reach[self._largest], 0.0)
        self._sketches: dict[int, tuple[Sketch, Sketch]] = {}
        self._conditional: dict[int, ConditionalTail] = {}

        self._depth = max(float(ndtri(levels[-1])) + 0.3, 1.0)
        rest, giants = self._split(self._giants_at(levels[-1], 0.0))
        point = worst_point(rest, sampler, self._depth)
        self._whole = unit(point if np.linalg.norm(point) > 1e-9 else np.ones(len(point)))
        self._bad_year = sampler.factors(self._depth * point[None])
        mean, variance = rest.moments_given(self._bad_year)
        self._luck = float(np.sqrt(variance[0]))
        self._probes = probe([rest, giants], sampler)
        self._alone = self._probes.most_harmful(float(mean[0]))[: None if sampler.dimension > 1 else 0]
        common = sampler.directions()[1]
        across = common - (common @ self._whole) * self._whole
        self._free_axes = np.array([self._whole, unit(across)] if np.linalg.norm(across) > 1e-6 else [self._whole])
        self._normals, self._weights = self._broad_sample()

    def _giants_at(self, level: float, luck: float) -> int:
        """How many of the largest names are too rare to set the quantile, and dwarf the others and their luck."""
        rare = 1 - level if self._can_tilt else max(1 - level, _RARE_WITHOUT_TILTS)
        count = min(int(np.searchsorted(self._defaults[self._largest].cumsum(), 1.001 * rare)), _MOST_GIANTS)
        return int((self._reach[:count] > max(_GIANT_RATIO * self._reach[count], 2 * luck)).sum())

    def _split(self, giants: int) -> tuple[Sketch, Sketch]:
        """The sketches of the book without its so many largest names, and of those."""
        if giants not in self._sketches:
            names = self._largest[:giants]
            rest = np.delete(np.arange(len(self._defaults)), names)
            one, other = (Sketch(self._risks, part) for part in (rest, names))
            self._sketches[giants] = one, other
        return self._sketches[giants]

    def _broad_sample(self) -> tuple[Floats, Floats]:
        """Normals that reach far in every harmful direction, and their probabilities."""
        depths = np.append(self._depth * np.array([0.5, 1.0]), np.full(len(self._alone), max(self._depth, 3.0)))
        points = np.append([0.35 * _POINTS, 0.45 * _POINTS], np.full(len(self._alone), _POINTS_A_DIRECTION))
        total = _POINTS + _POINTS_A_DIRECTION * len(self._alone)
        directions = np.vstack([self._whole, self._whole, self._alone])
        mixture = Mixture(self._whole, Shifts(points / total, directions, depths, np.full(len(depths), 1.2)))
        normals = mixture.draw(total, random_stream(0, "search"))[0]
        return normals, 1 / (total * mixture.density(normals))

    def _tail(self, level: float, giants: int) -> Tail:
        rest, apart = self._split(giants)
        if giants not in self._conditional:
            spread = np.sqrt(rest.moments_given(self._bad_year)[1][0] + (self._reach[giants] / 3) ** 2)
            spread = float(spread) or float(self._reach[0]) or 1.0
            self._conditional[giants] = ConditionalTail(
                rest, apart, self._sampler.factors(self._normals), self._weights, spread
            )
        # Where the quantile is 0, the tail is that of one default.
        usual = self._defaults @ self._sizes.moment(1) / (self._defaults.sum() or 1.0)
        return self._conditional[giants].tail(level, 0.5 * min(usual, self._reach[giants] or usual))

    def plan(self) -> tuple[Plan, Tilts]:
        """The plan, and the tilts that its aims use."""
        giants = [self._giants_at(level, self._luck) for level in self._levels]
        tails = [self._tail(level, count) for level, count in zip(self._levels, giants, strict=True)]
        is_tilted = np.zeros(len(self._defaults), np.bool_)
        if self._can_tilt:
            is_tilted = worth_tilting(self._risks, tails[-1], self._largest[: giants[-1]])
        variances = self._risks.default_variances
        variances[self._largest[: giants[-1]]] = 0.0
        tiltable = float(variances @ is_tilted / (variances.sum() + self._risks.rating_variances.sum() or 1.0))
        demands = [
            self._demand_of_level(tail, tiltable, 1 + _EXTRA_FOR_THE_TOP * tiltable * (tail is tails[-1]))
            for tail in tails
        ]
        rates = self._rates(tails, demands)

        harm, wanted, part = np.zeros(len(is_tilted)), np.zeros(len(self._weights)), 0.0
        for level, count, tail in zip(self._levels, giants, tails, strict=True):
            names, whole = self._largest[:count], max((1 - level) * tail.shortfall, 1e-100)
            harm[names] += self._sizes.take(names).moment(1) / whole
            wanted += self._weights * tail.giants / whole
            # Those that are giants only beside a lower level's loss are tilted too, and so need fewer paths.
            part = max(part, float(self._weights @ tail.giants) / whole * (1.0 if giants[-1] else 0.25))
        part = min(part, 1.0)
        demands.append(_Demand(sum(demand.share for demand in demands) * part * (1 + part) / (part + 0.15), wanted))
        plan = self._fitted(demands, tails, _WORTH_MORE_SHIFTS)
        if plan.rare_states.unseen(_USUAL_PATHS) > _NEGLIGIBLE:
            plan = self._fitted(demands, tails, 0.0)
        targets = np.array([tail.value_at_risk for tail in tails])
        return plan, Tilts(rates, targets, is_tilted, harm, [self._largest[:count] for count in giants])

    def _demand_of_level(self, tail: Tail, tiltable: float, share: float) -> _Demand:
        """Paths are wanted where the root mean square of what they would add is large.

        That is the mean if the names are tilted, and up to the mean over the root of its chance if it is not.
        """
        usual_excess = self._weights @ tail.excess / (self._weights @ tail.chance + 1e-300)
        passes, excess = usual_excess * self._weights * tail.chance, self._weights * tail.excess
        luck = (passes + excess) @ tail.luck**2 / ((passes + excess).sum() + 1e-300)
        # Strata take out what the factors explain of the excess.
        adds = passes + 2 * min(luck, 1.0) * excess
        return _Demand(share, adds * np.maximum(tail.chance, 1e-100) ** (0.4 * tiltable - 0.5))

    def _rates(self, tails: list[Tail], demands: list[_Demand]) -> Floats:
        """0, then rates that span those which the tilted paths need."""
        rates = np.concatenate([tail.rate for tail in tails])
        needs = np.concatenate(
            [
                demand.wanted * (tail.luck > 0.3) / (demand.wanted.sum() + 1e-300)
                for tail, demand in zip(tails, demands, strict=True)
            ]
        )
        if not needs.any():
            return np.zeros(LANES)
        middle = np.average(np.log(rates), weights=needs)
        reach = np.clip(2 * np.sqrt(np.average((np.log(rates) - middle) ** 2, weights=needs)), 0.5, 1.7)
        return np.append(0.0, np.exp(middle + reach * np.linspace(-1.1, 0.9, LANES - 1)))

    def _fitted(self, demands: list[_Demand], tails: list[Tail], worth_more: float) -> Plan:
        aims = [aim for aim, demand in enumerate(demands) if demand.share * demand.wanted.sum() > 1e-100]
        shares = np.array([demands[aim].share for aim in aims])
        shares = shares * (1 - _TRUE_SHARE) / (shares.sum() or 1.0)
        parts = [self._shifts(demands[aim].wanted, share, worth_more) for aim, share in zip(aims, shares, strict=True)]
        none = Shifts._make(values[:0] for values in self._start(self._whole[None], 0.0))
        mixture = Mixture(self._whole, joined(parts, shares) if parts else none)
        owner = np.array(aims, np.int64).repeat([len(part.shares) for part in parts])
        return Plan(mixture, owner + 1, len(demands) + 1, self._rare_states(mixture, tails))

    @staticmethod
    def _start(directions: Floats, depth: float) -> Shifts:
        ones = np.ones(len(directions))
        return Shifts(ones / len(ones), directions, depth * ones, ones)

    def _shifts(self, wanted: Floats, share: float, worth_more: float) -> Shifts:
        """One shift for the whole book; or, if that does much worse, one more for each direction."""
        wanted = wanted / wanted.sum()
        one = fit_shifts(self._start(self._whole[None], 0.0), self._free_axes, self._normals, wanted, 1)
        depth = float(np.sqrt(wanted @ (self._normals @ self._whole) ** 2))
        starts = [
            self._start(self._whole[None], depth),
            self._start(np.vstack([self._whole, self._alone]), max(depth + 1, 2.5)),
        ]
        several = fit_shifts(
            joined(starts, np.array([0.5, 0.5])), self._free_axes, self._normals, wanted, _FITTING_ROUNDS
        )

        def mean_square(shifts: Shifts) -> float:
            density = _TRUE_SHARE + share * shifts.densities(self._normals).sum(axis=0)
            return float((wanted**2 / (self._weights * density)).sum())

        return several if mean_square(one) > worth_more * mean_square(several) else one

    def _rare_states(self, mixture: Mixture, tails: list[Tail]) -> RareStates:
        probes, parts = self._probes, np.zeros(self._probes.losses.shape)
        for level, tail in zip(self._levels, tails, strict=True):
            parts = np.maximum(parts, (probes.losses - tail.value_at_risk) / max((1 - level) * tail.shortfall, 1e-100))
        density = np.array([mixture.density(depth * probes.directions) for depth in probes.depths])
        order = np.argsort(-(parts / density).ravel(), kind="stable")
        visits, parts = ((values * probes.masses[:, None]).ravel()[order].cumsum() for values in (density, parts))
        return RareStates(visits, parts)
