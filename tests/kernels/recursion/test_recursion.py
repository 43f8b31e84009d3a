"""The lattice recursion against a plain one, on the same nodes."""

import numpy as np
import pytest
from scipy.special import ndtr

from riskbatch.kernels.jit import kernel
from riskbatch.kernels.jit.lanes import LANES, splat
from riskbatch.kernels.recursion.conditional import FRAILTY_LOWER, FRAILTY_UPPER, NORMAL, Exits, fill_chances
from riskbatch.kernels.recursion.lattice import Lattice
from riskbatch.kernels.recursion.laws import lattice_laws
from riskbatch.kernels.recursion.nodes import Nodes
from riskbatch.kernels.recursion.tail_bound import reaches_bottom
from riskbatch.portfolio.factor.laws.lattice_plan import NO_GRANULAR_PART

NAMES, NODES = 40, 45
LINKS = {
    NORMAL: ndtr,
    FRAILTY_LOWER: lambda x: np.exp(-np.exp(np.minimum(x, 700))),
    FRAILTY_UPPER: lambda x: -np.expm1(-np.exp(np.minimum(x, 700))),
}


def draw_exits(rng, family):
    """Two exits that exclude each other at every node, and nodes that reach where either is negligible."""
    factor = np.linspace(-9, 9, NODES)
    if family == "normal":
        slope = np.outer([-1, 1], rng.uniform(1, 2, NAMES))
        return Exits(np.full(2, NORMAL), -rng.uniform(0.1, 3, (2, 1, NAMES)), slope), factor
    offset = np.stack([rng.uniform(0, 3, (1, NAMES)), rng.uniform(-2, 0, (1, NAMES))])
    exits = Exits(np.array([FRAILTY_LOWER, FRAILTY_UPPER]), offset, np.ones((2, NAMES)))
    return exits, np.sinh(factor) if family == "wide frailty" else factor


def plain_laws(chances, steps, copies, cells):
    law = np.zeros((NODES, cells + 2))
    law[:, 0] = 1
    for name in np.arange(NAMES).repeat(copies.astype(int)):
        grown = law * (1 - chances[:, :, name].sum(axis=0))[:, None]
        for chance, step in zip(chances[:, :, name], steps[:, name], strict=True):
            for shift, share in ((int(step), 1 - step % 1), (int(step) + 1, step % 1)):
                grown += share * chance[:, None] * np.roll(law, shift, axis=1)
        law = grown
    return law


@pytest.mark.parametrize("bottom_share", [0, 0.4, 0.85])
@pytest.mark.parametrize("amounts", ["one exit", "equal", "mixed", "fractions"])
@pytest.mark.parametrize("family", ["normal", "frailty", "wide frailty"])
def test_the_law_matches_a_plain_recursion(family, amounts, bottom_share):
    rng = np.random.default_rng([len(family), len(amounts)])
    exits, factor = draw_exits(rng, family)
    largest = np.sort(rng.integers(3, 7, NAMES)).astype(float)
    steps = {
        "one exit": largest[None],
        "equal": np.outer([7.0, 10.0], np.ones(NAMES)),
        "mixed": np.stack([rng.integers(0, 3, NAMES), largest]),
        "fractions": np.stack([0.37 * largest, largest]),
    }[amounts]
    exits = Exits(*(part[: len(steps)] for part in exits))
    copies = rng.choice([1.0, 1.0, 1.0, 2.0, 5.0], NAMES)
    weights = rng.dirichlet(np.ones(NODES), 2)
    top = int(largest @ copies if amounts != "equal" else 10 * copies.sum())
    bottom = int(bottom_share * top)

    nodes = Nodes(np.array([0, NODES]), factor, np.ones(NODES), weights)
    lattice = Lattice(steps, copies, bottom, top)
    laws, moments = lattice_laws(exits, nodes, lattice, NO_GRANULAR_PART, 1e-17)

    arguments = exits.offset + factor[:, None] * exits.slope[:, None]
    chances = np.array([LINKS[link](argument) for link, argument in zip(exits.link, arguments, strict=True)])
    expected = plain_laws(chances, steps, copies, top)[:, bottom : top + 1]
    np.testing.assert_allclose(laws[:, 0], weights @ expected, rtol=1e-11, atol=2e-14)
    assert laws[0].sum() > 0.01
    if amounts != "fractions":
        kept = reaches_bottom(exits, nodes, lattice, 1e-13)
        assert (weights[0] * expected.sum(axis=1))[~kept].max(initial=0) <= 1e-13
        assert bottom_share < 0.8 or not kept.all()
    means, squares = ((chances * steps[:, None] ** power).sum(axis=0) for power in (1, 2))
    np.testing.assert_allclose(moments, [means @ copies, (squares - means**2) @ copies], rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("kept_share", [0.1, 0.95, 1.1])
def test_lone_names_from_all_but_certain_to_all_but_impossible(kept_share):
    """Their odds multiply to more than a float holds, and at the outer nodes some are certain."""
    rng, factor = np.random.default_rng(7), np.linspace(-9, 9, NODES)
    exits = Exits(np.array([NORMAL]), rng.uniform(-0.2, 0.2, (1, 1, NAMES)), np.full((1, NAMES), -1.0))
    steps, copies = np.sort(np.append(rng.lognormal(1, 1.2, NAMES - 2), [4.0, 9.0]))[None], np.ones(NAMES)
    weights, top = rng.dirichlet(np.ones(NODES), 2), int(kept_share * steps.sum())
    nodes = Nodes(np.array([0, NODES]), factor, np.ones(NODES), weights)
    laws = lattice_laws(exits, nodes, Lattice(steps, copies, 0, top), NO_GRANULAR_PART, 1e-17)[0]
    expected = plain_laws(ndtr(exits.offset - factor[:, None]), steps, copies, int(1.1 * steps.sum()) + NAMES)
    np.testing.assert_allclose(laws[:, 0], weights @ expected[:, : top + 1], rtol=1e-11, atol=2e-14)


@kernel
def fill_for_no_names(exits, chances):
    fill_chances(exits, 0, 0, 0, splat(0.5), splat(1.0), chances)


def test_nothing_is_written_when_all_names_are_granular():
    exits = Exits(np.array([FRAILTY_LOWER, FRAILTY_UPPER]), np.empty((2, 1, 0)), np.empty((2, 0)))
    beyond = np.zeros((1, LANES))
    fill_for_no_names(exits, beyond)
    assert not beyond.any()
