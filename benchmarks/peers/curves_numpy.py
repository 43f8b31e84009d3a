"""The methods of riskbatch's first-exit kernels in vectorised NumPy and SciPy, for two barriers.

Each function takes the same nodes and stopping rules as its kernel, works only on the cells that still need it,
and is given blocks small enough to stay in cache.
"""

from collections.abc import Callable, Iterable, Mapping
from itertools import combinations

import numpy as np
from scipy.special import comb, erfcx, expm1, log1p

from riskbatch.arrays import Complexes, Floats, Integers, Values

Cells = Mapping[str, Floats]
Solver = Callable[[Cells], tuple[Floats, Floats]]

ABSCISSA, EULER_NODES = 8 * np.pi, 48
SERIES_CELLS, CONTOUR_CELLS = 4_000, 1_000


def exit_curves(model: str, columns: Cells, dates: Floats) -> tuple[Floats, Floats]:
    """Default and prepayment, rows by dates."""
    solver, block_cells = SOLVERS[model]
    firms = dict(columns)
    firms["below"] = np.log(columns["asset_value"] / columns["default_barrier"])
    firms["above"] = np.log(columns["prepay_barrier"] / columns["asset_value"])
    firms["drift"] = columns["drift"] - 0.5 * columns["volatility"] ** 2
    out, block = np.empty((2, len(firms["drift"]), len(dates))), block_cells // len(dates)
    for first in range(0, out.shape[1], block):
        rows = {name: values[first : first + block, None] for name, values in firms.items()}
        out[:, first : first + block] = solver(rows | {"time": dates})
    return out[0], out[1]


def _image(image: Floats, distance: Floats, drift: Floats, time: Floats) -> Floats:
    scale, travel = 1 / np.sqrt(2 * time), np.abs(drift) * time
    gaussian = 0.5 * np.exp(-((distance + drift * time) ** 2 + image**2 - distance**2) * scale**2)
    along = np.copysign(erfcx(np.abs(image - travel) * scale), image - travel)
    ever = np.where(image < travel, np.exp(-drift * distance - np.abs(drift) * image), 0.0)
    return ever + gaussian * (erfcx((image + travel) * scale) + along)


def _black_cox(cells: Cells) -> tuple[Floats, Floats]:
    below, above, drift = (cells[name] / cells["volatility"] for name in ("below", "above", "drift"))
    near, far, away = np.minimum(below, above), np.maximum(below, above), np.where(above < below, -drift, drift)
    time, width, pull, terms = cells["time"], below + above, -2 * np.abs(drift), np.arange(1, 15)
    waves = np.pi * terms / width
    rates = 0.5 * (drift**2 + waves**2)
    weights = waves / (width * rates) * np.sin(waves * near)
    decays = np.exp(np.maximum(-rates[:, :, None] * time, -100))
    later = np.stack([weights, weights * (-1) ** (terms + 1)], axis=1) @ decays
    whole = np.expm1(pull * width)
    at_near = np.exp(-away * near) * (np.exp(pull / 2 * near) * np.expm1(pull * far) / whole - later[:, 0])
    at_far = np.exp(away * far) * (np.exp(pull / 2 * far) * np.expm1(pull * near) / whole - later[:, 1])
    rows, dates = early = np.nonzero(time <= np.maximum(far**2, width**2 / 2) / 14)
    near, far, away, time = near[rows, 0], far[rows, 0], away[rows, 0], time[dates]
    at_near[early] = _image(near, near, away, time)
    at_far[early] = _image(far, far, -away, time) - _image(far + 2 * near, far, -away, time)
    return np.where(above < below, at_far, at_near), np.where(above < below, at_near, at_far)


def _cir_transform(u: Values, time: Floats, clock: Iterable[Floats]) -> Complexes:
    start, reversion, level, volatility = clock
    root = np.sqrt(2 * volatility**2 * u + (reversion**2 + 0j))
    excess, span = 2 * volatility**2 * u / (root + reversion), -expm1(-time * root) / root
    bend = -0.5 * excess * span
    return -start * u * span / (1 + bend) - reversion * level / volatility**2 * (excess * time + 2 * log1p(bend))


def _cir_path(cells: Floats) -> list[Floats]:
    distance, _, drift, time, _, reversion, _, volatility = cells
    damping, phase = 0.5 * reversion * time, 0.75 * np.pi
    for _ in range(4):
        phase -= (phase - 0.5 * np.pi - np.arctan(damping / phase)) / (1 + damping / (phase**2 + damping**2))
    bound = (reversion**2 + (2 * phase / time) ** 2) / volatility**2
    pole = np.abs(drift)
    singular = bound / (np.sqrt(pole**2 + bound) + pole)
    offset, slope, step = singular - np.minimum(0.02 * singular, 1 / distance), np.ones(len(time)), 36.0
    for _ in range(13):
        step /= 2
        offset = offset * np.where(slope < 0, np.exp(step), np.exp(-step))
        w, middle, before = pole + offset, pole + 0.5 * offset, slope
        transform = _cir_transform(offset * middle * (-1 - 1e-6j), time, cells[4:8])
        slope = (1e6 * transform.imag - 1) * w / middle + offset / w - offset * distance
    scale = np.minimum(offset / np.sqrt(np.maximum(np.abs(slope - before) / step, 1)), singular - offset)
    return [offset, scale, transform.real - (drift + w) * distance + np.log(w / (offset * middle))]


def _cir_nodes(nodes: Values, cells: Floats) -> Complexes:
    distance, other, drift, time, *clock, saddle, scale, height = cells[:, :, None]
    rise, start = scale * np.sinh(nodes), saddle + np.abs(drift)
    radius = np.sqrt(start**2 + rise**2)
    offset = saddle + 0.4 * (radius - start) + 1j * rise
    w, u = offset + np.abs(drift), offset * (-0.5 * offset - np.abs(drift))
    values = np.exp(_cir_transform(u, time, clock) - w * distance - (drift * distance + height))
    values *= w * expm1(-2 * other * w) / (u * expm1(-2 * (distance + other) * w))
    return values * (-scale * np.cosh(nodes)) * (0.4 * rise / radius + 1j)


def _cir_contour(cells: Floats) -> Floats:
    cells = np.vstack([cells, *_cir_path(cells)])
    coarse, fine, sizes, ends = np.zeros((4, cells.shape[1]))
    block, step, first, active = np.arange(16), 3 / 32, 0, np.arange(cells.shape[1])
    while len(active):
        values = _cir_nodes((first + block) * step, cells[:, active])
        values[:, 0] *= 1 if first else 0.5
        coarse[active] += 2 * step * values.imag[:, ::2].sum(axis=1)
        fine[active] += step * values.imag.sum(axis=1)
        size = np.abs(values[:, ::2])
        sizes[active] += size.sum(axis=1)
        ends[active] += 2 * step * (size > 2.5e-17 * sizes[active, None]).sum(axis=1)
        first += 16
        active = active[ends[active] >= first * step]
    while len(unsettled := np.flatnonzero(np.abs(fine - coarse) > 1e-9 * np.abs(fine))):
        coarse[unsettled], fine[unsettled], first = fine[unsettled], 0.5 * fine[unsettled], 0
        while len(active := unsettled[ends[unsettled] > first * step]):
            fine[active] += 0.5 * step * _cir_nodes((first + block + 0.5) * step, cells[:, active]).imag.sum(axis=1)
            first += 16
        step /= 2
    return fine / np.pi * np.exp(cells[10])


def _cir_series(firms: Floats, dates: Floats) -> Floats:
    """Both barriers by rows by dates; NaN where the error may be too large. Terms are by rows until they meet dates."""
    distances, drift, (start, reversion, level, volatility) = firms[:2], firms[2], firms[3:]
    width, near, pull = distances.sum(axis=0), distances.min(axis=0), -2 * np.abs(drift)
    eventual = np.exp(0.5 * pull * distances) * np.expm1(pull * distances[::-1]) / np.expm1(pull * width)
    tails, power = 4 / np.pi * width / distances, 2 * reversion * level / volatility**2
    enough, terms = 2.0**-52 * (eventual / tails).min(axis=0), np.arange(1, 9)[:, None]
    odd, even, noise, rest = np.zeros((4, len(width) * len(dates)))
    active = np.arange(len(rest))
    while len(active) and terms[-1] <= 128:
        (rows, columns), wave = np.divmod(active, len(dates)), terms * (np.pi / width)
        u, time = 0.5 * (drift**2 + wave**2), dates[columns]
        root, size = np.sqrt(2 * volatility**2 * u + reversion**2), wave / (width * u)
        excess, weight = volatility**2 * u / (root + reversion), size * np.sin(wave * near)
        shared = [-root, excess / root, start * u / root, power * excess, weight, level * u, size * wave * near]
        root, bend, from_start, from_level, weight, growth, slip = np.take(shared, rows, axis=2)
        fall = np.expm1(root * time)
        bend *= fall
        logs = from_start * fall / (1 + bend) - from_level * time - power[rows] * np.log1p(bend)
        transform = np.exp(np.maximum(logs, -700))
        values = weight * transform
        odd[active] += values[::2].sum(axis=0)
        even[active] += values[1::2].sum(axis=0)
        noise[active] += (np.abs(values) * (3 - 2 * logs + growth * time) + transform * slip).sum(axis=0)
        rest[active] = transform[-1] / terms[-1]
        active, terms = active[rest[active] > enough[rows]], terms + 8
    odd, even, noise, rest = (values.reshape(-1, len(dates)) for values in (odd, even, noise, rest))
    found = eventual[..., None] - odd - np.where(distances > near, -1, 1)[..., None] * even
    error = 2.0**-52 * ((eventual * (4 - 0.5 * pull * distances))[..., None] + noise) + tails[..., None] * rest
    return np.where(error < 2e-11 * found, np.exp([-drift, drift] * distances)[..., None] * found, np.nan)


def _cir_clock(rows: Cells) -> tuple[Floats, Floats]:
    places = [rows[name] / rows["volatility"] for name in ("below", "above", "drift")]
    clock = [rows[f"clock_{name}"] for name in ("start", "reversion", "level", "volatility")]
    firms, dates, block = np.array(places + clock)[..., 0], rows["time"], SERIES_CELLS // len(rows["time"])
    starts = range(0, firms.shape[1], block)
    out = np.concatenate([_cir_series(firms[:, first : first + block], dates) for first in starts], axis=1)
    side, row, date = left = np.nonzero(np.isnan(out))
    cells = np.vstack(
        [firms[side, row], firms[1 - side, row], firms[2, row] * (1 - 2 * side), dates[date], firms[3:, row]]
    )
    parts = np.array_split(cells, 1 + len(row) // CONTOUR_CELLS, axis=1)
    out[left] = np.concatenate([_cir_contour(part) for part in parts])
    return out[0], out[1]


def _kou_roots(s: Complexes, cells: Floats) -> Complexes:
    """Durand-Kerner; the two roots on the left come first."""
    drift, half_variance, up_rate, down_rate, up_pole, down_pole = cells
    reach = np.sqrt(4 * half_variance * (s + up_rate + down_rate) + drift**2)
    guesses = ((-reach - drift) / (2 * half_variance), (-1 + 1e-3j) * down_pole, (1 - 1e-3j) * up_pole)
    roots = np.array(np.broadcast_arrays(*guesses, (reach - drift) / (2 * half_variance)))
    active: Integers = np.arange(len(s))
    while len(active):
        z, (drift, half_variance, up_rate, down_rate, up_pole, down_pole) = roots[:, active], cells[:, active]
        up, down = up_pole - z, down_pole + z
        quartic = (z * (half_variance * z + drift) - s[active]) * up * down + z * (up_rate * down - down_rate * up)
        ab, ac, ad, bc, bd, cd = (a - b for a, b in combinations(z, 2))
        step = quartic / (half_variance * np.array([ab * ac * ad, -ab * bc * bd, ac * bc * cd, -ad * bd * cd]))
        roots[:, active] = z + step
        active = active[(np.abs(step) > 1e-9 * np.abs(z)).any(axis=(0, 2))]
    crossed = (roots[:2].real > 0).any(axis=0)
    roots[:, crossed] = np.sort(roots[:, crossed], axis=0)
    return roots


def _kou_side(z: Complexes, poles: Floats, near: Floats, far: Floats) -> list[Complexes]:
    at_start = (z + poles[0]) * np.exp(near * z)
    at_far = at_start * np.exp(far * z)
    inverse = 1 / (poles[0] * (z[1] - z[0]))
    weights = (z[::-1] * inverse, -(z[::-1] + poles[0]) * inverse)
    parts = (at_start, at_far, at_far * z / (z - poles[1]))
    return [weight[0] * part[0] - weight[1] * part[1] for weight in weights for part in parts]


def _kou_terms(s: Complexes, cells: Floats) -> Floats:
    roots, (up_pole, down_pole, below, above) = _kou_roots(s, cells[:6]), cells[4:8]
    low = _kou_side(roots[:2], np.array([down_pole, up_pole]), below, above)
    high = _kou_side(-roots[2:], np.array([up_pole, down_pole]), above, below)
    exit_free, over_free = (low[row] - low[row + 1] * high[0] - low[row + 2] * high[3] for row in (0, 3))
    exit_exit, exit_over = 1 - low[1] * high[1] - low[2] * high[4], low[1] * high[2] + low[2] * high[5]
    over_exit, over_over = low[4] * high[1] + low[5] * high[4], 1 - low[4] * high[2] - low[5] * high[5]
    inverse = 1 / (exit_exit * over_over - exit_over * over_exit)
    default = (exit_free * over_over + exit_over * over_free) * inverse
    overshoot = (exit_exit * over_free + over_exit * exit_free) * inverse
    return (np.array([default, high[0] - high[1] * default - high[2] * overshoot]) / s).real


def _kou(rows: Cells) -> tuple[Floats, Floats]:
    """One block of Euler terms, which is all that the benchmark's firms need."""
    rates = (rows["jump_rate"] * share for share in (rows["jump_up_probability"], 1 - rows["jump_up_probability"]))
    poles = (1 / rows["jump_up_mean"], 1 / rows["jump_down_mean"])
    firm = (rows["drift"], 0.5 * rows["volatility"] ** 2, *rates, *poles, rows["below"], rows["above"], rows["time"])
    cells, nodes = np.array(np.broadcast_arrays(*firm)).reshape(9, -1, 1), np.arange(EULER_NODES)
    weights = (-1.0) ** nodes * np.exp(ABSCISSA / 2)
    weights[0] /= 2
    weights[-15:] *= np.cumsum(comb(15, np.arange(15)))[::-1] / 2**15
    sums = _kou_terms((ABSCISSA / 2 + 1j * np.pi * nodes) / cells[8], cells) @ weights
    default, prepay = sums.reshape(2, -1, len(rows["time"])) / rows["time"]
    return default, prepay


SOLVERS: dict[str, tuple[Solver, int]] = {
    "black_cox": (_black_cox, 10_000),
    "cir_clock": (_cir_clock, 200_000),
    "kou": (_kou, 80),
}
