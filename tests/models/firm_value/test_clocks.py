import mpmath
import numpy as np
import pytest
from scipy.integrate import quad, simpson, solve_ivp
from scipy.linalg import expm
from scipy.stats import gamma, invgauss

from riskbatch.errors import InputError
from riskbatch.kernels.first_exit.black_cox import exit_probabilities
from riskbatch.models import exit_curves
from riskbatch.models.firm_value.clocks import CLOCKS
from riskbatch.models.firm_value.firm import Corridor
from tests.models.samplers.first_exit import chains, log_uniform

FIRM = {"asset_value": 100.0, "default_barrier": 70.0, "drift": 0.05, "volatility": 0.25}
CHAIN = {"regime_generator": [[-1.0, 1.0], [2.0, -2.0]], "regime_start": [1.0, 0.0], "regime_clock_speed": [0.5, 3.0]}
RARE_BURST = {"regime_generator": [[-1e-6, 1e-6], [0, 0]], "regime_start": [1, 0], "regime_clock_speed": [1e-8, 1e3]}
POINTS = np.array([0.3, 7 + 2j, -0.05, -20 + 15j, 3 - 40j])


def riccati(name, factor, u, time):
    """log M = constant + linear x + square x^2, from the differential equations of the three coefficients."""
    start, pull, third, fourth = factor

    def slopes(_, state):
        _, linear, square = state
        if name == "cir_clock":
            return [pull * third * linear, -u - pull * linear + 0.5 * (fourth * linear) ** 2, 0]
        if name == "shot_noise_clock":
            return [third * (1 / (1 - fourth * linear) - 1), -u - pull * linear, 0]
        return [
            pull * third * linear + fourth**2 * (square + 0.5 * linear**2),
            2 * pull * third * square - pull * linear + 2 * fourth**2 * linear * square,
            -u - 2 * pull * square + 2 * (fourth * square) ** 2,
        ]

    end = solve_ivp(slopes, (0, time), np.zeros(3, complex), "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    return end @ [1, start, start**2]


@pytest.mark.parametrize("name", ["cir_clock", "ou_clock", "shot_noise_clock"])
@pytest.mark.parametrize(
    "factor", [(0.8, 1.5, 1.2, 0.7), (1, 0, 1, 0.4), (0.5, 2, 1, 0), (2, 0, 0, 0), (0, 3, 1, 1e-7)]
)
def test_transforms_solve_their_differential_equations(name, factor):
    expected = [riccati(name, factor, u, 3.0) for u in POINTS]
    np.testing.assert_allclose(CLOCKS[name].log_transform(factor, POINTS, 3.0), expected, rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize(("name", "u"), [("cir_clock", -2.0), ("ou_clock", -2.0), ("shot_noise_clock", -2.0)])
def test_transforms_hold_at_their_removable_singularities(name, u):
    factor = (0.8, 1.0, 1.25, 0.5)
    assert CLOCKS[name].log_transform(factor, u, 1.0) == pytest.approx(riccati(name, factor, u, 1.0), rel=1e-7)


@pytest.mark.parametrize("name", ["cir_clock", "ou_clock", "shot_noise_clock"])
def test_the_moment_bound_is_where_the_transform_explodes(name):
    clock, factor = CLOCKS[name], np.array([0.8, 1.5, 1.2, 0.7])
    bound = clock.moment_bounds(factor[None], np.array([[2.0]]))[0, 0]
    near, nearer = clock.log_transform(factor, -bound * (1 - np.array([1e-4, 1e-9])), 2.0)
    assert nearer.real > 2 * near.real > 0
    assert abs(nearer.imag) < 1e-4 * nearer.real


def test_the_regime_transform_is_a_matrix_exponential():
    rng, clock = np.random.default_rng(2), CLOCKS["regime_clock"]
    columns = chains(rng, 8) | {"regime_clock_speed": log_uniform(rng, 0.1, 5, (8, 3))}
    for packed, generator, start, speeds in zip(clock.pack(columns), *columns.values(), strict=True):
        expected = [(start @ expm(2.0 * (generator - u * np.diag(speeds)))).sum() for u in POINTS]
        np.testing.assert_allclose(np.exp(clock.log_transform(packed, POINTS, 2.0)), expected, rtol=1e-10)


@mpmath.workdps(60)
def plain_cir_sines(factor, distance, other, drift, time):
    start, pull, level, volatility, distance, other, drift, time = map(
        mpmath.mpf, (*factor, distance, other, drift, time)
    )
    width = distance + other
    total, term, size = mpmath.sinh(drift * other) / mpmath.sinh(drift * width), 0, 1
    while size > 1e-45:
        term += 1
        wave = term * mpmath.pi / width
        u = (drift**2 + wave**2) / 2
        root = mpmath.sqrt(pull**2 + 2 * volatility**2 * u)
        cosh, sinh = mpmath.cosh(root * time / 2), mpmath.sinh(root * time / 2)
        base = mpmath.exp(pull * time / 2) * root / (root * cosh + pull * sinh)
        size = base ** (2 * pull * level / volatility**2) * mpmath.exp(-2 * u * start / (pull + root * cosh / sinh))
        total -= wave / (width * u) * mpmath.sin(wave * distance) * size
    return float(mpmath.exp(-drift * distance) * total)


def test_small_probabilities_keep_relative_accuracy_against_a_series_of_many_digits():
    rng, count = np.random.default_rng(3), 25
    factors, times = log_uniform(rng, 0.3, 1.5, (count, 4)), log_uniform(rng, 0.2, 5, (count, 1))
    firms = Corridor(log_uniform(rng, 0.3, 7, count), log_uniform(rng, 0.3, 4, count), rng.normal(0, 1, count))
    expected = list(map(plain_cir_sines, factors, *firms, times[:, 0]))
    np.testing.assert_allclose(
        CLOCKS["cir_clock"].exit_probabilities(factors, firms, times)[:, 0], expected, rtol=1e-10
    )
    assert min(expected) < 1e-12


def test_both_barriers_are_accurate_on_either_side_of_the_switch_to_the_series():
    factor, dates = (0.8, 1.5, 1.2, 0.7), np.geomspace(0.08, 8, 13)
    firms = Corridor(np.array([3.0, 0.4, 2.0]), np.array([2.0, 4.0, 2.0]), np.array([0.3, -2.0, 1e-9]))
    found = CLOCKS["cir_clock"].exits_by_barrier(np.tile(factor, (3, 1)), firms, np.tile(dates, (3, 1)), 2)
    for values, side in zip(found, (firms, firms.mirrored()), strict=True):
        expected = [[plain_cir_sines(factor, *firm, date) for date in dates] for firm in np.column_stack(side)]
        np.testing.assert_allclose(values, expected, rtol=2e-11)


@pytest.mark.parametrize("name", ["cir_clock", "ou_clock", "shot_noise_clock", "regime_clock"])
def test_a_far_second_barrier_leaves_the_curve_of_one(name):
    """One barrier never takes the series, so this sets the two formulas against each other."""
    rng, clock, count = np.random.default_rng(4), CLOCKS[name], 40
    columns = {column.name: log_uniform(rng, 0.2, 1.5, count) for column in clock.columns}
    if name == "regime_clock":
        columns = chains(rng, count) | {"regime_clock_speed": log_uniform(rng, 0.2, 2, (count, 3))}
    clocks, times = clock.pack(columns), np.tile(np.geomspace(0.05, 1, 11), (count, 1))
    distance, drift = log_uniform(rng, 0.1, 4, count), rng.normal(0, 0.5, count)
    one, two = (Corridor(distance, np.full(count, other), drift) for other in (np.inf, 25.0))
    expected, found = (clock.exit_probabilities(clocks, firms, times) for firms in (one, two))
    np.testing.assert_allclose(found, expected, rtol=2e-11)


@pytest.mark.parametrize("name", ["gamma_clock", "inverse_gaussian_clock"])
@pytest.mark.parametrize(
    ("distance", "drift", "variance", "time"),
    [(1.5, 0.2, 0.1, 5), (0.05, -1, 3, 0.01), (12, 0.5, 0.5, 1), (9, -4, 2, 2)],
)
def test_jump_clocks_average_black_cox_over_their_density(name, distance, drift, variance, time):
    shape = time / variance
    law = gamma(shape, scale=variance) if name == "gamma_clock" else invgauss(1 / shape, scale=time * shape)
    firm, clock_times = Corridor(*np.array([[distance], [np.inf], [drift]], float)), np.geomspace(1e-7, 1e3, 3000)
    integrand = exit_probabilities(*firm, clock_times[None])[0] * law.pdf(clock_times) * clock_times
    clock = CLOCKS[name].pack({"clock_variance": np.array([variance], float)})
    value = CLOCKS[name].exit_probabilities(clock, firm, np.array([[time]], float))[0, 0]
    assert value == pytest.approx(np.trapezoid(integrand, np.log(clock_times)), rel=1e-9, abs=0)


@pytest.mark.parametrize(("name", "power"), [("cir_clock", 1), ("ou_clock", 2)])
@pytest.mark.parametrize("change", [{}, {"volatility": 0.004, "drift": -0.3}, {"volatility": 0.004, "drift": 0.3}])
def test_a_clock_without_volatility_only_changes_the_dates(name, power, change):
    firm, dates = FIRM | {"prepay_barrier": 140.0} | change, [1e-3, 0.02, 0.7, 1.0, 1.2, 10, 300]
    clock_times = [quad(lambda t: (2 - 1.5 * np.exp(-t)) ** power, 0, date, epsrel=1e-13)[0] for date in dates]
    curves = exit_curves(name, dates, **firm, clock_start=0.5, clock_reversion=1, clock_level=2, clock_volatility=0)
    expected = exit_curves("black_cox", clock_times, **firm)
    np.testing.assert_allclose(curves.default, expected.default, rtol=1e-8, atol=1e-270)
    np.testing.assert_allclose(curves.prepay, expected.prepay, rtol=1e-8, atol=1e-270)


def test_the_saddle_is_found_where_a_chain_has_a_huge_transform():
    firm = Corridor(np.array([0.5, 3.0, 30.0]), np.full(3, np.inf), np.full(3, 0.1))
    clocks = CLOCKS["regime_clock"].pack({name: np.array([cell] * 3, float) for name, cell in RARE_BURST.items()})
    found = CLOCKS["regime_clock"].exit_probabilities(clocks, firm, np.ones((3, 1)))[:, 0]
    # The burst never ends, so the clock's reading follows from the moment at which it starts.
    places = np.linspace(-40, 0, 4001)
    readings = 1e-8 + (1e3 - 1e-8) * np.exp(places)
    exits = exit_probabilities(*firm, np.tile(np.append(1e-8, readings), (3, 1)))
    density = 1e-6 * np.exp(-1e-6 * (1 - np.exp(places)) + places)
    np.testing.assert_allclose(
        found, np.exp(-1e-6) * exits[:, 0] + simpson(exits[:, 1:] * density, x=places), rtol=1e-9
    )


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("cir_clock", {"clock_start": 0, "clock_reversion": 1, "clock_level": 0, "clock_volatility": 1}),
        ("ou_clock", {"clock_start": 0, "clock_reversion": 0, "clock_level": 4000, "clock_volatility": 0}),
        ("shot_noise_clock", {"clock_start": 0, "clock_decay": 1, "clock_jump_rate": 0, "clock_jump_mean": 1}),
        ("regime_clock", CHAIN | {"regime_generator": [[0, 0], [2, -2]], "regime_clock_speed": [0, 3]}),
    ],
)
def test_nobody_exits_on_a_clock_that_stands_still(name, columns):
    curves = exit_curves(name, np.geomspace(0.1, 90, 20), **FIRM, prepay_barrier=[120.0, 100.01], **columns)
    assert not curves.default.any()
    assert not curves.prepay.any()


@pytest.mark.parametrize(
    ("name", "columns", "message"),
    [
        ("gamma_clock", {"clock_variance": 1, "prepay_barrier": 150}, "prepay_barrier.*one barrier"),
        ("inverse_gaussian_clock", {"clock_variance": 1, "prepay_barrier": 150}, "prepay_barrier.*one barrier"),
        ("regime_clock", CHAIN | {"regime_start": [0.5, 0.4]}, "regime_start.*add up to 1"),
        ("regime_clock", CHAIN | {"regime_clock_speed": [1, 2, 3]}, "regime_clock_speed.*one entry for each row"),
        ("regime_clock", CHAIN | {"regime_generator": [[0.9, 0.1], [0.2, 0.8]]}, "regime_generator.*add up to 0"),
        ("regime_clock", CHAIN | {"regime_generator": [[1, -1], [2, -2]]}, "regime_generator.*negative rate"),
        ("regime_clock", CHAIN | {"regime_clock_speed": [1, 1e300]}, "did not converge"),
    ],
)
def test_bad_clocks_are_refused(name, columns, message):
    with pytest.raises(InputError, match=message):
        exit_curves(name, 1.0, **FIRM | columns)
