"""Books whose outcomes are written out, and the enumeration of all their combinations."""

import itertools
from dataclasses import dataclass

import numpy as np

from riskbatch.dependence.catalogue import all_copulas
from riskbatch.job.settings import Method
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.book.outcomes import Intervals, Outcomes, OutcomeSource
from riskbatch.portfolio.estimates import FigureRequest
from riskbatch.portfolio.factor.method import FactorMethod
from tests.portfolio.enumeration import GENERATORS, double_t_chances, elliptical_chances


@dataclass
class PlainSource(OutcomeSource):
    """One date. By name: rising cuts of the uniform, the amounts between them, and the place of the middle one."""

    cuts: list
    losses: list
    notionals: list
    middles: list
    count: np.ndarray

    def amounts(self, quantity):
        return self.losses if quantity == "loss" else self.notionals

    def outcomes(self, quantity, date, names):
        rows = [(self.cuts[name], self.amounts(quantity)[name], self.middles[name]) for name in names]
        lower = [(cuts[:middle], amounts[:middle]) for cuts, amounts, middle in rows]
        upper = [(1 - cuts[middle:][::-1], amounts[:middle:-1]) for cuts, amounts, middle in rows]
        return Outcomes(intervals(lower), np.array([amounts[middle] for _, amounts, middle in rows]), intervals(upper))

    def sizes(self):
        return np.array([len(amounts) for amounts in self.losses])

    def bounds(self, quantity):
        return tuple(np.array([extreme(amounts) for amounts in self.amounts(quantity)]) for extreme in (min, max))

    def mean(self, quantity):
        pairs = zip(self.cuts, self.amounts(quantity), strict=True)
        return np.array([self.count @ [np.diff(cuts, prepend=0, append=1) @ amounts for cuts, amounts in pairs]])


def intervals(ends):
    starts = np.cumsum([0, *(len(cuts) for cuts, _ in ends)])
    return Intervals(starts, *(np.concatenate([[], *(end[part] for end in ends)]) for part in range(2)))


def plain_book(source, dependence, correlation):
    settings = {name: value for name, value in dependence.items() if name != "copula"}
    exposure, default = source.bounds("notional")[1], np.full((1, len(source.count)), 0.5)
    copula = all_copulas()[dependence["copula"]].build(settings)
    return Book("p", copula, exposure, exposure, source.count, correlation, default, None, None, None, outcomes=source)


def figures_of(book, levels, cuts=(), method="recursion", tolerance=None):
    bounds, last = np.array([cuts[:-1], cuts[1:]], float), np.zeros(1, np.int64)
    request = FigureRequest(np.ones(1), last, last, np.array(levels), bounds, last.repeat(bounds.shape[1]), True, True)
    return FactorMethod(book, Method(name=method, tolerance=tolerance), map).figures(request)


def enumerated(source, dependence, correlation):
    """Each combination's probability, and its loss and notional by combination and name."""
    copies = np.arange(len(source.count)).repeat(source.count.astype(int))
    cuts = [np.append(source.cuts[name], 1.0) for name in copies]
    if dependence["copula"] in GENERATORS:
        parameters = {name: value for name, value in dependence.items() if name not in ("copula", "rotated")}
        generator, inverse = GENERATORS[dependence["copula"]](**parameters)
        if dependence.get("rotated"):
            cuts = [np.append(1 - own[-2::-1], 1.0) for own in cuts]
        with np.errstate(divide="ignore"):
            table = generator(sum(np.ix_(*(inverse(own.astype(np.longdouble)) for own in cuts))))
    elif dependence["copula"] == "independent":
        table = np.prod(np.meshgrid(*cuts, indexing="ij"), axis=0)
    elif correlation.min() == 1:
        table = np.min(np.meshgrid(*cuts, indexing="ij"), axis=0)
    else:
        halves = []
        for half in np.array_split(np.arange(len(copies)), 2):
            product = 1.0
            for copy in half:
                own = np.full(len(cuts[copy]), correlation[copies[copy]])
                if dependence["copula"] == "double_t":
                    weight, below, _ = double_t_chances(dependence, cuts[copy][:-1], 0 * own[1:], own[1:])
                    below = np.column_stack([below, np.ones(len(weight))])
                else:
                    weight, below, _ = elliptical_chances(dependence, cuts[copy], 0 * own, own, steps=101)
                product = (np.atleast_2d(product)[:, :, None] * below[:, None]).reshape(len(weight), -1)
            halves.append(product)
        table = (halves[0].T * weight @ halves[1]).reshape([len(own) for own in cuts])
    for axis in range(len(cuts)):
        table = np.diff(table, axis=axis, prepend=0)
    states = np.array(list(itertools.product(*(range(len(own)) for own in cuts))))
    owners = copies[:, None] == np.arange(len(source.count))
    by_name = [
        np.column_stack([amounts[name][state] for name, state in zip(copies, states.T, strict=True)]) @ owners
        for amounts in (source.losses, source.notionals)
    ]
    return (np.flip(table) if dependence.get("rotated") else table).ravel().astype(float), *by_name
