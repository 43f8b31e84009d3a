"""The backward sweep and the division, against building the law without each name."""

import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import binom

from riskbatch.kernels.recursion.conditional import NORMAL
from riskbatch.kernels.recursion.nodes import Nodes
from riskbatch.kernels.recursion.outcome_laws import OutcomeLattice
from riskbatch.kernels.recursion.outcomes import Cuts
from riskbatch.kernels.recursion.sweep import Probes, sweep

NAMES, NODES, TOP, TRIALS = 14, 19, 45, 6


def draw_cuts(rng):
    """Names with one to three outcomes, of which some are likely and some are out of reach. Copies have whole steps."""
    sizes, copies = rng.choice([1, 1, 2, 3], NAMES), rng.choice([1.0, 1.0, 1.0, 3.0], NAMES)
    offset = np.concatenate([np.sort(rng.normal(-1.5, 1.0, size)) for size in sizes])
    step = rng.lognormal(1.0, 1.5, sizes.sum())
    step = np.where(copies.repeat(sizes) > 1, np.ceil(step), step)
    starts = np.append(0, np.cumsum(sizes).repeat(2))
    return Cuts(np.full(2, NORMAL), starts, offset, np.full(len(step), -0.6), step, copies)


def split(step):
    return np.maximum(1 - np.abs(np.arange(TOP + 1) - step), 0)


def added(law, other):
    return np.convolve(law, other)[: TOP + 1]


def plain_sweep(cuts, factor, start, payoffs):
    """At one node, the values by payoff and cut; and the mean payoffs, alone and times the start's amount."""
    owner = np.arange(NAMES).repeat(np.diff(cuts.starts[::2]))
    further_out = ndtr(cuts.offset + cuts.slope * factor)
    chances = np.concatenate([np.diff(further_out[owner == name], prepend=0) for name in range(NAMES)])
    outcomes = np.array([chance * split(step) for chance, step in zip(chances, cuts.step, strict=True)])

    def law_without(law, absent):
        for name in range(NAMES):
            own = outcomes[owner == name].sum(axis=0) + (1 - chances[owner == name].sum()) * split(0)
            for _ in range(int(cuts.copies[name]) - (name == absent)):
                law = added(law, own)
        return law

    by_cut = np.array([added(law_without(start, name), own) for name, own in zip(owner, outcomes, strict=True)])
    return payoffs @ by_cut.T, [payoffs @ law_without(law, None) for law in (start, start * np.arange(TOP + 1))]


@pytest.mark.parametrize("is_granular", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_every_outcome_has_the_value_that_the_law_without_its_name_gives(seed, is_granular):
    rng, cells = np.random.default_rng(seed), np.arange(TOP + 1)
    cuts, factor, weights = draw_cuts(rng), np.linspace(-4, 4, NODES), rng.dirichlet(np.ones(NODES), 2)
    payoffs = np.array([cells <= 0, cells < 20, cells >= 0, split(0), split(31.4), rng.random(TOP + 1)], float)
    chances = ndtr(-1 - factor) * is_granular
    granular = np.stack(np.broadcast_arrays(0.0, 1.0, TRIALS, chances)) if is_granular else np.empty((4, 0))
    lattice = OutcomeLattice(cuts, 0, TOP, granular, 0, 1e-18)
    nodes = Nodes(np.array([0, NODES]), factor, np.ones(NODES), weights)
    by_cut, _, at_nodes = sweep(lattice, nodes, payoffs, Probes(cuts, 0, False))
    starts = binom.pmf(cells, TRIALS, chances[:, None])
    values, means = zip(*(plain_sweep(cuts, *at, payoffs) for at in zip(factor, starts, strict=True)), strict=True)
    np.testing.assert_allclose(by_cut, np.tensordot(weights, values, 1), atol=1e-13)
    np.testing.assert_allclose(at_nodes, np.moveaxis(means, 0, -1), atol=1e-12)
