import numpy as np
import pytest

from riskbatch.models.jumps.equation import AGREEMENT, default_curve
from riskbatch.models.jumps.process import DoubleExponentialJumps, JumpProcess, NormalJumps
from riskbatch.tables.limits import MOST_LIST_ENTRIES


@pytest.mark.parametrize(
    ("law", "other"), [(NormalJumps(-0.1, 0.1), 0.8), (DoubleExponentialJumps(0.3, 0.05, 0.1), np.inf)]
)
def test_the_most_regimes_match_the_two_that_they_lump_into(law, other):
    kind, dates = np.arange(MOST_LIST_ENTRIES) % 2, np.linspace(0.25, 5, 20)
    generator = np.random.default_rng(0).random((len(kind), len(kind))) / 50
    across = np.where(kind[:, None] != kind, generator, 0.0)
    generator += across / across.sum(axis=1, keepdims=True) - across
    generator -= np.diag(generator.sum(axis=1))
    two = np.array([[0.04, -0.05], [0.15, 0.45], [0.5, 2.0]])
    lumped = JumpProcess(*two, np.array([1.0, 0.0]), np.array([[-1.0, 1.0], [1.0, -1.0]]), law)
    found, error = default_curve(JumpProcess(*two[:, kind], np.eye(len(kind))[0], generator, law), 0.4, other, dates)
    assert error <= AGREEMENT
    assert found == pytest.approx(default_curve(lumped, 0.4, other, dates)[0], abs=AGREEMENT)
