"""What a copula declares, and what the portfolio methods ask of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from riskbatch.arrays import Floats
from riskbatch.dependence.sampling import FactorSampler, NormalFactors
from riskbatch.errors import InputError
from riskbatch.kernels.recursion.conditional import Exits, apply_link
from riskbatch.kernels.recursion.nodes import Nodes
from riskbatch.tables.schema import Column, Range, Variant

LGD_CORRELATION = Column(
    "lgd_correlation",
    "ties LGD to the factor, so that recoveries fall in bad years",
    "fraction",
    Range(0, 1, high_open=True),
    default=0.0,
)


class Resolution(NamedTuple):
    """How finely, and how far into its tails, the common factor is integrated."""

    spacing: float = 1.0
    """Scales every gap between nodes."""
    tail: float = 1e-12
    """The probability that may be left out at each end of the factor's range."""
    limit_law: bool = False
    """Whether the conditional laws are points, as in a large pool, so that the nodes must trace a curve."""


class FactorRule(NamedTuple):
    """A quadrature rule over the common factor, with the nodes of one date after those of the date before."""

    nodes: Nodes
    widths: Floats
    """The stretch of a continuous factor that each node stands for; 0 for an atom."""


@dataclass(frozen=True, kw_only=True)
class Copula(ABC):
    """A copula under which obligors are independent once a common factor is known."""

    correlation: float | str | None = None
    """For copulas that have one: a number, "basel", or None if only the rows give it."""
    sector_correlation: float | None = None
    sector_alpha: float | None = None
    lgd_correlation: float = 0.0
    has_loadings: bool = False
    """Whether asset returns blend several factors, by weights from `factor_columns` or the input `loadings`."""

    @abstractmethod
    def exits(self, default: Floats, prepay: Floats | None, correlation: Floats) -> Exits:
        """Exit probabilities given the factor, with offsets by kind of exit (default, prepay), date and name.

        `default` and `prepay` are cumulative probabilities by date and name, and `correlation` is by name.
        """

    @abstractmethod
    def rule(self, exits: Exits, count: Floats, resolution: Resolution) -> FactorRule:
        """Nodes and weights by date that resolve the law of these exits. Each name stands for `count` obligors."""

    def factor_sampler(self, mixing: Floats) -> FactorSampler:
        """The sampler that turns standard normals into this copula's factors.

        `mixing` is a root of the sectors' correlation matrix; a nested copula takes only its size.
        """
        return NormalFactors(mixing)

    def joint_default_probability(self, default_probabilities: ArrayLike) -> float:
        """The probability that all of these obligors default: the copula's distribution function."""
        default = np.array(default_probabilities, dtype=np.float64).reshape(1, -1)
        if not default.size or not np.all((default >= 0) & (default <= 1)):
            raise InputError("give default probabilities between 0 and 1")
        if self.sector_correlation not in (None, 1) or self.sector_alpha not in (None, 1):
            raise InputError("with sectors the probability depends on where the obligors belong; run a job")
        count = np.ones(default.size)
        exits = self.exits(default, None, count * float(self.correlation or 0.0))
        nodes = self.rule(exits, count, Resolution(0.5, 1e-30)).nodes
        chances = np.outer(nodes.scale, exits.offset[0, 0]) + np.outer(nodes.factor, exits.slope[0])
        apply_link(exits.link[0], chances.reshape(-1))
        return float(nodes.weights[0] @ chances.prod(axis=1))


@dataclass(frozen=True, kw_only=True)
class CopulaFamily(Variant):
    """A module of this package adds copulas by listing them in its `COPULAS`. The columns are its settings."""

    build: Callable[[Mapping[str, Any]], Copula]
    """Takes the settings that were given, each in its declared range, and may raise `SettingError`."""
    alternatives: tuple[tuple[str, ...], ...] = ()
    """Sets of settings of which exactly one must be given."""


class SettingError(Exception):
    """A dependence setting that cannot be used. `reason` reads on from the setting's name.

    It `is_open` if further settings, such as a portfolio's own, may mend it.
    """

    def __init__(self, setting: str, reason: str, *, is_open: bool = False) -> None:
        super().__init__(setting, reason)
        self.setting, self.reason, self.is_open = setting, reason, is_open


def select_exits(exits: Exits, kinds: Any = slice(None), dates: Any = slice(None), names: Any = slice(None)) -> Exits:
    """These kinds of exit, dates and names as contiguous exits. Each selection is a slice or an array of positions."""
    offset, slope = exits.offset[kinds][:, dates], exits.slope[kinds]
    if isinstance(names, slice):
        offset, slope = offset[:, :, names], slope[:, names]
    else:
        offset, slope = offset.take(names, axis=2), slope.take(names, axis=1)  # indexing would need a second copy
    return Exits(np.ascontiguousarray(exits.link[kinds]), np.ascontiguousarray(offset), np.ascontiguousarray(slope))
