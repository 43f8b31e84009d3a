"""When `auto` simulates a portfolio that the recursion could compute, and how closely."""

from dataclasses import replace

from riskbatch.arrays import Floats
from riskbatch.job.settings import Settings
from riskbatch.job.workload import Shard
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.book.units import shared_unit
from riskbatch.portfolio.cost_drivers import CostDrivers, book_drivers
from riskbatch.portfolio.estimates import FigureRequest, Figures
from riskbatch.portfolio.factor.cost import recursion_seconds
from riskbatch.portfolio.factor.laws.exact_lattice import ALWAYS_WORKABLE_CELLS, is_workable
from riskbatch.portfolio.factor.method import ROUNDED_TOLERANCE, FactorMethod
from riskbatch.portfolio.simulation.cost import simulation_seconds
from riskbatch.portfolio.simulation.method import simulate

_FEWEST_NAMES, _FEWEST_SECONDS = 1000, 5.0
_CLEARLY = 4.0
"""Each forecast may be off by a factor of two."""
_ERRORS_A_TOLERANCE = 2
"""The recursion's error is a bound, and a simulation's is one standard error."""


def seconds_to_simulate(settings: Settings, drivers: CostDrivers) -> Floats:
    """Seconds on one core by portfolio."""
    return simulation_seconds(
        drivers.names,
        drivers.dates,
        settings.method,
        contributions=settings.measures.contributions or bool(settings.measures.segments),
        random_lgd=drivers.has_random_lgd,
        repaying=bool((drivers.outcomes > drivers.names).any()),
        structural=drivers.is_structural,
        loadings=drivers.has_loadings,
        migration=settings.measures.loss == "migration",
    )


def is_faster_simulated(book: Book, shard: Shard) -> bool:
    """Whether a simulation is clearly faster to the recursion's tolerance. No PD or correlation plays a part.

    A simulation holds its tolerance only at the horizon, and tranches and sensitivities need the recursion.
    """
    settings = shard.settings
    needs_recursion = "tranches" in shard.tables or settings.measures.sensitivities or len(book.default) > 1
    if len(book.count) < _FEWEST_NAMES or needs_recursion or settings.method.paths:
        return False
    if book.outcomes is None and book.loss @ book.count <= ALWAYS_WORKABLE_CELLS * shared_unit(book.loss):
        return False  # a small exact lattice, on which the forecasts would take a good part of the time
    drivers = book_drivers(book)
    integrated = recursion_seconds(settings, drivers)[0]
    if integrated < _FEWEST_SECONDS or integrated < _CLEARLY * seconds_to_simulate(_as_close(settings), drivers)[0]:
        return False
    loss = FactorMethod(book, settings.method, shard.map_blocks).loss_sum()
    return loss.span > 0 and not is_workable(loss, loss.shared_unit())


def simulate_in_place(book: Book, request: FigureRequest, shard: Shard) -> Figures:
    """The portfolio's figures by simulation, to the tolerance that the recursion would have met."""
    return simulate(book, request, replace(shard, settings=_as_close(shard.settings)))


def _as_close(settings: Settings) -> Settings:
    tolerance = (settings.method.tolerance or ROUNDED_TOLERANCE) / _ERRORS_A_TOLERANCE
    return settings.model_copy(update={"method": settings.method.model_copy(update={"tolerance": tolerance})})
