"""What defaults are owed and lose, in the form that the kernels take."""

import numpy as np
from scipy.special import ndtri

from riskbatch.arrays import Floats
from riskbatch.kernels.simulation.path_losses import Claims
from riskbatch.portfolio.book.book import Book

_NONE = np.empty(0)


def has_random_lgd(book: Book) -> bool:
    """Whether any LGD has a spread or is tied to the factor."""
    return book.loss_std is not None or book.copula.lgd_correlation > 0


def claims_of(exposure: Floats, loss: Floats, loss_std: Floats | None, tie: float, *, by_candidate: bool) -> Claims:
    """The claims with these amounts, in money. `tie` is the `lgd_correlation`."""
    if loss_std is None and not tie:
        return Claims(by_candidate, exposure, loss, _NONE, _NONE, _NONE, 0.0)
    lgd = np.divide(loss, exposure, out=np.zeros(len(loss)), where=exposure > 0).clip(0, 1)
    concentration = np.zeros(len(lgd))
    if loss_std is not None:
        spread = loss_std > 1e-9 * exposure
        variance = (loss_std[spread] / exposure[spread]) ** 2
        concentration[spread] = np.maximum((lgd * (1 - lgd))[spread] / variance - 1, 1e-12)
    offset = ndtri(lgd) / np.sqrt(1 - tie) if tie else _NONE
    return Claims(by_candidate, exposure, loss, lgd, offset, concentration, float(np.sqrt(tie / (1 - tie))))
