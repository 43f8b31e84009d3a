"""Plain twins of the portfolio methods: every outcome of a small book, or a plain recursion on many even nodes."""

import itertools
import warnings

import numpy as np
import pyarrow as pa
from scipy import optimize, stats

import riskbatch

GENERATORS = {
    "clayton": lambda theta: (lambda s: (1 + s) ** (-1 / theta), lambda u: u**-theta - 1),
    "gumbel": lambda theta: (lambda s: np.exp(-(s ** (1 / theta))), lambda u: np.abs(np.log(u)) ** theta),
    "frank": lambda theta: (
        lambda s: -np.log1p(np.expm1(-theta) * np.exp(-s)) / theta,
        lambda u: -np.log(np.expm1(-theta * u) / np.expm1(-theta)),
    ),
    "joe": lambda theta: (lambda s: 1 - (-np.expm1(-s)) ** (1 / theta), lambda u: -np.log1p(-((1 - u) ** theta))),
    "bb1": lambda alpha, theta: (lambda s: (1 + s**alpha) ** (-1 / theta), lambda u: (u**-theta - 1) ** (1 / alpha)),
}


def archimedean_outcomes(dependence, default, prepay):
    """Differences of the copula's own formula, so that no factor is involved."""
    parameters = {name: value for name, value in dependence.items() if name not in ("copula", "rotated")}
    generator, inverse = GENERATORS[dependence["copula"]](**parameters)
    low, high = (prepay, default) if dependence.get("rotated") else (default, prepay)
    with np.errstate(divide="ignore"):
        cuts = inverse(np.stack([low, np.maximum(1 - high, low), np.ones(len(low))], axis=1).astype(np.longdouble))
        table = generator(sum(np.ix_(*cuts)))
    for axis in range(len(low)):
        table = np.diff(table, axis=axis, prepend=0)
    return (np.flip(table) if dependence.get("rotated") else table).astype(float)


def elliptical_chances(dependence, default, prepay, correlation, steps=801):
    """Weights, and conditional default and prepayment probabilities by node and name."""
    factor = np.linspace(-8.5, 8.5, steps)
    weight, scale, law = stats.norm.pdf(factor), np.ones(steps), stats.norm
    if dependence["copula"] == "student_t":
        freedom = dependence["degrees_of_freedom"]
        variance = np.exp(np.linspace(-60 / freedom - 1, np.log(1 + 120 / freedom), 240))
        weight = np.outer(stats.gamma.pdf(variance, freedom / 2, scale=2 / freedom) * variance, weight).ravel()
        factor, scale, law = np.tile(factor, len(variance)), np.sqrt(variance).repeat(steps), stats.t(freedom)
    common, noise = np.outer(factor, np.sqrt(correlation)), np.sqrt(1 - correlation)
    return (
        weight / weight.sum(),
        stats.norm.cdf((np.outer(scale, law.ppf(default)) - common) / noise),
        stats.norm.cdf((np.outer(scale, law.ppf(prepay)) + common) / noise),
    )


def double_t_chances(dependence, default, prepay, correlation):
    """As `elliptical_chances`. Each threshold is solved for on the nodes themselves."""
    factor_law, own_law = (
        stats.t(degrees, scale=np.sqrt(1 - 2 / degrees)) if degrees else stats.norm()
        for degrees in (dependence.get(f"{part}_degrees_of_freedom") for part in ("factor", "own"))
    )
    stretched = np.linspace(-14, 14, 2801)
    factor, weight = np.sinh(stretched), factor_law.pdf(np.sinh(stretched)) * np.cosh(stretched)
    weight /= weight.sum()

    def chances(probability, loading):
        def given(threshold):
            return own_law.cdf((threshold - loading * factor) / np.sqrt(1 - loading**2))

        if probability == 0:
            return 0 * factor
        return given(optimize.brentq(lambda x: weight @ given(x) / probability - 1, -1e4, 1e4, xtol=1e-13))

    loadings = np.sqrt(correlation)
    return weight, *(np.array([*map(chances, *pair)]).T for pair in ((default, loadings), (prepay, -loadings)))


def outcomes(dependence, default, prepay, correlation):
    """Each outcome's probability, and each name's state in it: 0 defaulted, 1 alive, 2 prepaid."""
    states = np.array(list(itertools.product(range(3), repeat=len(default))))
    if dependence["copula"] in GENERATORS:
        return archimedean_outcomes(dependence, default, prepay).ravel(), states
    if dependence["copula"] == "double_t":
        weight, p, q = double_t_chances(dependence, default, prepay, correlation)
    else:
        weight, p, q = elliptical_chances(dependence, default, prepay, correlation, steps=161)
    chances = np.stack([p, np.maximum(1 - p - q, 0), q], axis=2)
    halves = []
    for names in np.array_split(np.arange(len(default)), 2):
        half = np.ones((len(weight), 1))
        for name in names:
            half = (half[:, :, None] * chances[:, None, name]).reshape(len(weight), -1)
        halves.append(half)
    return (halves[0].T * weight @ halves[1]).ravel(), states


def plain_lattice_law(weight, chances, steps):
    law = np.zeros((len(weight), steps.sum() + 1))
    law[:, 0], reach = 1, 1
    for chance, step in zip(chances.T[:, :, None], steps, strict=True):
        moved = law[:, :reach] * chance
        law[:, :reach] -= moved
        law[:, step : step + reach] += moved
        reach += step
    return weight @ law


def tail_weights(losses, probabilities, level):
    """The VaR, and the share of each outcome that belongs to the worst 1 - level."""
    order = np.argsort(losses)
    quantile = losses[order][np.searchsorted(np.cumsum(probabilities[order]), level)]
    at = np.isclose(losses, quantile, rtol=1e-12, atol=0)
    above = (losses > quantile) & ~at
    return quantile, above + at * (1 - level - probabilities[above].sum()) / probabilities[at].sum()


def shortfall(losses, probabilities, level):
    return losses @ (probabilities * tail_weights(losses, probabilities, level)[1]) / (1 - level)


def run_book(columns, dependence, tranches=None, **sections):
    """Result columns as arrays by table, and the warnings."""
    count = max(np.size(values) for values in columns.values())
    book = {"obligor_id": np.char.zfill(np.arange(count).astype(str), 7)}
    book |= {name: np.broadcast_to(values, count) for name, values in columns.items()}
    inputs = {"obligors": pa.table(book)} | ({"tranches": pa.table(tranches)} if tranches else {})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = riskbatch.run({"inputs": inputs, "dependence": dependence, **sections})
    tables = {name: {c: table[c].to_numpy() for c in table.column_names} for name, table in results.items()}
    return tables, [str(warning.message) for warning in caught]
