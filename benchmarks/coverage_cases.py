"""The books of the coverage study. A new case is one more entry of `CASES`; its exact figures are found for it."""

from typing import Any, NamedTuple

import numpy as np

from benchmarks.rated_books import RATINGS


class Case(NamedTuple):
    """A book whose losses are whole numbers but for random LGDs, its copula, and the levels asked.

    Rows with a `rating` migrate, rows with `weights` load on two independent factors, and a `desk` is a segment.
    """

    rows: list[dict[str, Any]]
    dependence: dict[str, Any]
    levels: tuple[float, ...] = (0.99, 0.999, 0.9999)


def row(exposure: float, pd: float, count: int = 1, **more: Any) -> dict[str, Any]:
    """A row of `obligors` that loses its whole exposure, unless `more` has an `lgd`."""
    return {"exposure": float(exposure), "lgd": 1.0, "pd": pd, "count": count} | more


def lumpy(names: int, log_std: float, sectors: int = 1) -> list[dict[str, Any]]:
    """Single names with lognormal exposures and PDs, dealt out to the sectors in turn."""
    stream = np.random.default_rng(names)
    exposures, pds = np.ceil(stream.lognormal(0.5, log_std, names)), stream.lognormal(-4.6, 1.1, names)
    return [row(exposures[at], pds[at], sector=f"s{at % sectors}") for at in range(names)]


def firms(exposure: float, asset_value: float, count: int) -> dict[str, Any]:
    """A row of firms that default at their first passage."""
    model = {"model": "black_cox", "default_barrier": 100.0, "drift": 0.02, "volatility": 0.2}
    return {"exposure": float(exposure), "lgd": 1.0, "count": count, "asset_value": asset_value} | model


def gaussian(correlation: float, between: float | None = None) -> dict[str, Any]:
    """The Gaussian copula, with a factor for each sector if their correlation is given."""
    sectors = {} if between is None else {"sector_correlation": between}
    return {"copula": "gaussian", "correlation": correlation} | sectors


def even_sectors(sectors: int, names: int) -> list[dict[str, Any]]:
    """Equal sectors, each with two sizes of loan."""
    return [row(size, 0.005, names // sectors // 2, sector=f"s{at}") for at in range(sectors) for size in (1, 3)]


def bonds(names: int, count: int = 1) -> list[dict[str, Any]]:
    """Lumpy bonds of every rating, at two desks. All their changes of value are whole numbers."""
    sizes = (20 * own["exposure"] for own in lumpy(names, 1.0))
    return [
        {"exposure": size, "lgd": 0.5, "count": count, "rating": RATINGS[at % 7], "desk": f"d{at % 2}"}
        for at, size in enumerate(sizes)
    ]


def fanned(rows: list[dict[str, Any]], degrees: float) -> list[dict[str, Any]]:
    """The rows with weights on two factors, whose directions spread evenly over an angle."""
    angles = np.radians(np.linspace(0, degrees, len(rows)))
    return [own | {"weights": (np.cos(angle), np.sin(angle))} for own, angle in zip(rows, angles, strict=True)]


def at_desks(rows: list[dict[str, Any]], desks: int) -> list[dict[str, Any]]:
    """The rows in segments of rising size."""
    return [own | {"desk": f"d{int(desks * (at / len(rows)) ** 0.5):02}"} for at, own in enumerate(rows)]


GIANTS = [row(400, 2e-5), row(150, 3e-4), row(60, 1e-3)]
CASES = {
    "hidden sector": Case(
        [row(1, 0.02, 2000, sector="a", correlation=0.04), row(100, 1e-5, 20, sector="b", correlation=0.8)],
        gaussian(0.2, 0.0),
    ),
    "hidden giants": Case(
        [row(1, 0.02, 2000, sector="a", correlation=0.15), row(250, 1e-5, 20, sector="b", correlation=0.9)],
        gaussian(0.2, 0.0),
        (0.95, 0.99, 0.999),
    ),
    "secured giant": Case([row(1, 0.02, 1000), row(2000, 5e-5, lgd=0.05, lgd_std=0.15)], gaussian(0.1)),
    "secured names": Case(
        [row(1, 0.02, 500), row(600, 2e-3, 2, lgd=0.02, lgd_std=0.1), row(150, 0.01, 3, lgd=0.3, lgd_std=0.25)],
        gaussian(0.15),
    ),
    "giants": Case(lumpy(60, 1.0) + GIANTS, gaussian(0.2)),
    "two sectors": Case([row(1, 0.01, 3000, sector="a"), row(1, 0.01, 2000, sector="b")], gaussian(0.24, 0.0)),
    "opposed sectors": Case(even_sectors(2, 1000), gaussian(0.2, -0.6)),
    "ten sectors": Case(even_sectors(10, 1000), gaussian(0.3, 0.0)),
    "lumpy sectors": Case(lumpy(60, 1.6, sectors=4), gaussian(0.25, 0.5)),
    "low correlation": Case(lumpy(100, 1.0), gaussian(0.02)),
    "high correlation": Case(lumpy(40, 1.0), gaussian(0.8), (0.9, 0.99, 0.999)),
    "many names": Case([row(1 + at % 7, 0.002 * (1 + at % 5), 8) for at in range(350)] + GIANTS[:1], gaussian(0.05)),
    "student t": Case(lumpy(60, 1.0) + GIANTS, gaussian(0.15) | {"copula": "student_t", "degrees_of_freedom": 4}),
    "clayton": Case(lumpy(60, 1.0) + GIANTS, {"copula": "clayton", "theta": 0.08}),
    "rotated gumbel": Case([*lumpy(60, 1.0), row(1, 0.01, 500)], {"copula": "gumbel", "theta": 1.05, "rotated": True}),
    "frank": Case(lumpy(60, 1.0) + GIANTS, {"copula": "frank", "theta": 2.0}),
    "structural giant": Case(
        [firms(1, 159.0, 8), firms(300, 218.0, 1)], {"copula": "structural", "correlation": 0.0}, (0.99, 0.999)
    ),
    "migration": Case(bonds(42), gaussian(0.2), (0.1, 0.5, 0.99, 0.9999)),
    "migrating pools": Case(bonds(14, 3) + bonds(7, 40), {"copula": "clayton", "theta": 0.15}, (0.95, 0.999)),
    "migrating giant": Case(
        [*bonds(21), bonds(3)[2] | {"exposure": 8000.0}],
        gaussian(0.2) | {"copula": "student_t", "degrees_of_freedom": 5},
        (0.99, 0.999),
    ),
    "loadings": Case(at_desks(fanned(lumpy(40, 1.0) + GIANTS[1:], 90), 4), gaussian(0.3, 0.0)),
    "opposed loadings": Case(at_desks(fanned([row(1, 0.005, 6)] * 48, 300), 4), gaussian(0.4, 0.0)),
    "segments": Case(at_desks([*lumpy(60, 1.2, sectors=3), GIANTS[2] | {"sector": "s0"}], 12), gaussian(0.25, 0.3)),
    "partly tilted": Case(lumpy(300, 1.0), gaussian(0.15)),
}
