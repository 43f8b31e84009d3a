"""The moments of names with many outcomes, against sums over each outcome."""

import numpy as np
import pytest

from riskbatch.kernels.recursion.conditional import FRAILTY_LOWER, FRAILTY_UPPER, NORMAL
from riskbatch.kernels.recursion.outcome_moments import outcome_moments
from riskbatch.kernels.recursion.outcome_steps import spaced_cuts
from riskbatch.kernels.recursion.outcomes import Cuts
from tests.kernels.recursion.test_recursion import LINKS

NAMES, FACTOR = 70, np.linspace(-5, 5, 13)


def draw_cuts(family):
    """Up to 90 cuts at the lower end, of which the first may be impossible, and up to 12 at the upper."""
    rng, is_normal = np.random.default_rng(3), family == "normal"
    lengths = rng.integers(0, [90, 12], (NAMES, 2)).ravel()
    ends = [-0.1 - np.sort(rng.uniform(0, rng.uniform(0, 5), length))[::-1] for length in lengths]
    for offsets in ends[::14]:
        offsets[:1] = -np.inf
    is_upper = (np.arange(2 * NAMES) % 2).repeat(lengths)
    offset, slope = np.concatenate(ends), np.where(is_upper, 1, -1) * rng.uniform(0, 1, NAMES).repeat(2).repeat(lengths)
    if not is_normal:
        offset, slope = np.where(is_upper, offset, -offset), np.ones(len(offset))
    link = np.array([NORMAL, NORMAL] if is_normal else [FRAILTY_LOWER, FRAILTY_UPPER])
    steps = np.concatenate([np.linspace(*rng.normal(size=2), length) for length in lengths])
    return Cuts(link, np.append(0, np.cumsum(lengths)), offset, slope, steps, rng.choice([1.0, 3.0], NAMES))


def plain_moments(cuts):
    moments = np.zeros((3, len(FACTOR)))
    for name, copies in enumerate(cuts.copies):
        ends = [slice(*cuts.starts[2 * name + side :][:2]) for side in range(2)]
        arguments = [cuts.offset[end] + np.outer(FACTOR, cuts.slope[end]) for end in ends]
        chances = np.hstack([np.diff(LINKS[link](x), prepend=0) for link, x in zip(cuts.link, arguments, strict=True)])
        chances, steps = np.c_[chances, 1 - chances.sum(axis=1)], np.r_[cuts.step[ends[0]], cuts.step[ends[1]], 0]
        mean = chances @ steps
        moments += copies * np.array([mean, *((chances * (steps - mean[:, None]) ** k).sum(axis=1) for k in (2, 3))])
    return moments


@pytest.mark.parametrize(("width", "accuracy"), [(0.0, 1e-13), (0.9, 1e-7), (1.8, 1e-5)])
@pytest.mark.parametrize("family", ["normal", "frailty"])
def test_moments_match_sums_over_outcomes(family, width, accuracy):
    cuts = draw_cuts(family)
    found, expected = outcome_moments(cuts, FACTOR, np.ones(len(FACTOR)), width)[:3], plain_moments(cuts)
    assert (np.abs(found - expected).max(axis=1) <= accuracy * np.abs(expected).max(axis=1)).all()


def test_spaced_cuts_count_from_the_middle():
    offset = np.array([-np.inf, -5.5, -5.0, -3.1, -2.9, -1.0, -4.0, -3.0])
    cuts = Cuts(np.zeros(2, np.int64), np.array([0, 6, 8]), offset, np.ones(8), np.ones(8), np.ones(1))
    assert spaced_cuts(cuts, 2.0).tolist() == [2, 3, 5, 7]
    assert spaced_cuts(cuts, 0.0).tolist() == [1, 2, 3, 4, 5, 6, 7]
