import numpy as np
import pytest

from riskbatch.kernels.first_exit.curve_guard import guard_curves

ROWS, DATES = 150, 3


def curves():
    return np.tile([0.1, 0.2, 0.4], (ROWS, 1)), np.tile([0.0, 0.3, 0.6], (ROWS, 1))


@pytest.mark.parametrize("row", [0, 63, 64, ROWS - 1])
@pytest.mark.parametrize(
    ("side", "date", "value", "kept", "broken", "falling"),
    [
        (0, 0, -1e-12, 0.0, False, False),
        (1, 2, 0.6 + 1e-12, 0.6, False, False),
        (0, 0, np.nan, 0.0, True, False),
        (1, 0, -0.1, 0.0, True, False),
        (1, 0, 0.95, 0.0, True, False),
        (0, 2, 0.15, 0.15, False, True),
    ],
)
def test_one_odd_cell_is_found_in_its_row_alone(row, side, date, value, kept, broken, falling):
    values = curves()
    values[side][row, date] = value
    found = guard_curves(values[0].ravel(), values[1].ravel(), DATES)
    assert [np.flatnonzero(rows).tolist() for rows in found] == [[row] * broken, [row] * falling]
    assert values[side][row, date] == kept
    np.testing.assert_array_equal(np.delete(values, row, axis=1), np.delete(curves(), row, axis=1))


def test_curves_without_prepayment():
    default = curves()[0]
    default[70, 2], default[140, 2] = 1 + 1e-12, 1.1
    assert np.flatnonzero(guard_curves(default.ravel(), np.empty(0), DATES)[0]).tolist() == [140]
    assert default[70, 2] == 1
