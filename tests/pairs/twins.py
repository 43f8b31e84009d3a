"""Joint first passage by other routes than the kernel's. Time is 1; a firm is a distance and a drift."""

import numpy as np
from scipy import integrate, special, stats
from scipy.interpolate import CubicSpline


def passage(distance, drift, time=1.0):
    root = np.sqrt(time)
    mirrored = special.log_ndtr(drift * root - distance / root) - 2 * drift * distance
    return special.ndtr(-distance / root - drift * root) + np.exp(mirrored)


def panels(edges, nodes=16):
    points, weights = np.polynomial.legendre.leggauss(nodes)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + points)).ravel(), (half * weights).ravel()


def _log_flux(x, angle, start):
    """ln of the sum of k sin(k w start) BesselI(k w, x), less x cos(start); by images where it cancels."""
    w, shift = np.pi / angle, x * np.cos(start)
    orders, small = np.arange(1, 61)[:, None], x * (1 - np.cos(angle)) < 4
    value = np.empty(len(x))
    series = (orders * np.sin(orders * w * start) * special.ive(orders * w, x[small])).sum(axis=0)
    value[small] = series * np.exp((x - shift)[small])
    x, shift = x[~small], shift[~small]
    seen = np.array([[t] for k in range(-50, 51) if abs(t := start + 2 * k * angle) < np.pi])
    u, weights = panels(np.concatenate([[0], np.geomspace(1e-7, 4, 40)]))
    poles = [np.sinh(w * u) / (np.sinh(w * u / 2) ** 2 + np.sin(w * (np.pi + t) / 2) ** 2) for t in (start, -start)]
    wave = np.exp(-np.outer(x, np.cosh(u)) - shift[:, None]) @ (weights * np.sinh(u) * (poles[0] - poles[1]) / 2)
    value[~small] = x * (
        (np.sin(seen) * np.exp(x * np.cos(seen) - shift)).sum(axis=0) / (2 * w * w) - wave / (4 * np.pi * w)
    )
    return np.log(value)


def by_first_default(first, second, correlation):
    """Integrates over the time of the first default and the other firm's distance then. All terms are positive."""
    sine, angle, total = np.sqrt(1 - correlation**2), np.arccos(-correlation), 0.0
    for (own, own_drift), (other, other_drift) in ((first, second), (second, first)):
        along, slide = (other - correlation * own) / sine, (other_drift - correlation * own_drift) / sine
        radius, start = np.hypot(own, along), np.arctan2(own, along)
        grid = np.arange(-28, 16, 0.02)
        flux = CubicSpline(grid, _log_flux(np.exp(grid), angle, start))
        early, early_weights = panels(np.linspace(np.log(min(0.05, own**2 / 150)), np.log(0.5), 14))
        late, late_weights = panels(np.concatenate([[0], np.geomspace(1e-5, np.sqrt(0.5), 16)]))
        times = np.concatenate([np.exp(early), 1 - late**2])
        for time, weight in zip(
            times, np.concatenate([early_weights * np.exp(early), late_weights * 2 * late]), strict=True
        ):
            edges = max(along + slide * time, 0) + np.sqrt(time) * np.arange(-10, 11)
            r, weights = panels(np.union1d(edges[edges > 0], np.geomspace(1e-9, 1, 40) * edges[-1]))
            x = r * radius / time
            exponent = -(r * r + radius**2) / (2 * time) + slide * (r - along) - own_drift * own
            exponent += flux(np.log(x)) + x * np.cos(start) - (slide**2 + own_drift**2) * time / 2
            total += weight * weights @ (np.exp(exponent) * passage(r * sine, other_drift, 1 - time) / (r * time))
    return total * np.pi / angle**2


def one_motion(first, second):
    """Correlation 1, where the first firm starts nearer to its barrier and is overtaken within the time."""
    (near, near_drift), (far, far_drift) = first, second
    meeting = (far - near) / (near_drift - far_drift)

    def only_near_has_defaulted(level):
        free = stats.norm.pdf(level, far + far_drift * meeting, np.sqrt(meeting))
        touched = np.exp(-2 * near * level / meeting) - np.exp(-2 * far * level / meeting)
        return free * touched * passage(level, far_drift, 1 - meeting)

    later = integrate.quad(only_near_has_defaulted, 0, 15, epsabs=0, epsrel=1e-11, points=[0.01, 0.1, 1])[0]
    return passage(far, far_drift, meeting) + later + passage(near, near_drift) - passage(near, near_drift, meeting)


def opposite_motions(first, second):
    """Correlation -1 and opposite drifts: one motion in a corridor, whose survival is a sine series."""
    (distance, drift), width = first, first[0] + second[0]
    waves = np.pi * np.arange(1, 200) / width
    masses = waves * (1 - np.cos(waves * width) * np.exp(drift * width)) / (waves**2 + drift**2)
    survival = (
        2 / width * np.sum(np.sin(waves * distance) * masses * np.exp(-drift * distance - (drift**2 + waves**2) / 2))
    )
    return passage(*first) + passage(*second) - 1 + survival
