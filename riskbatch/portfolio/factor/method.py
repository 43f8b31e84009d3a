"""A portfolio's figures by `recursion` or `large_pool`, which both integrate over one common factor."""

from functools import cached_property, partial

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.dependence.independent import Independent
from riskbatch.dependence.interface import select_exits
from riskbatch.job.settings import Method
from riskbatch.job.workload import BlockMap
from riskbatch.kernels.recursion.conditional import STEP, Exits
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.book.outcomes import Quantity
from riskbatch.portfolio.distributions import NO_LAYERS, NO_LEVELS, Distribution, mapped
from riskbatch.portfolio.estimates import Contributions, Estimate, FigureRequest, Figures, exact
from riskbatch.portfolio.factor.laws.comonotone import measure_comonotone
from riskbatch.portfolio.factor.laws.exact_lattice import is_workable, measure_exactly
from riskbatch.portfolio.factor.laws.large_pool import certain_sum, measure_large_pool
from riskbatch.portfolio.factor.laws.measured import (
    Measured,
    is_linear,
    measure_by_mean,
)
from riskbatch.portfolio.factor.laws.rounded_lattice import measure_rounded
from riskbatch.portfolio.factor.shares.book_shares import book_shares
from riskbatch.portfolio.factor.sums.exit_sum import ExitSum
from riskbatch.portfolio.factor.sums.factor_sum import FactorSum, LawRequest
from riskbatch.portfolio.factor.sums.outcome_sum import OutcomeSum, outcome_sum
from riskbatch.portfolio.factor.sums.ripples import SAMPLED_MOVES, Ripples
from riskbatch.portfolio.segments.split import Split

EXACT_TOLERANCE, ROUNDED_TOLERANCE = 1e-5, 1e-3
_WRITE_DOWN_SCALE = 0.2
"""Write-downs are judged against the notional that is left, so their errors need not fall with their size."""
_FEW_NAMES = 2000
_NO_DATES = np.empty(0, dtype=np.int64)


class FactorMethod:
    """Computes one book's figures from the laws of its loss and of the reduction of its notional."""

    def __init__(self, book: Book, method: Method, map_blocks: BlockMap) -> None:
        self.book, self.map_blocks, self.tolerance = book, map_blocks, method.tolerance
        self.name = "large_pool" if method.name == "large_pool" else "recursion"
        alone = self.name == "recursion" and len(book.count) == 1 and book.count[0] == 1
        self.copula = Independent() if alone else book.copula
        self.converged = True

    @cached_property
    def exits(self) -> Exits:
        """The copula's exit probabilities given the factor, for all names in the book's order."""
        return self.copula.exits(self.book.default, self.book.prepay, self.book.correlation)

    def figures(self, request: FigureRequest) -> Figures:
        """The portfolio's figures at the requested dates, with a warning if some fall short of the tolerance."""
        book, exposure, tranches = self.book, self.book.total_exposure, len(request.tranche_ends)
        # A tranche is written down by the part of the reduction of notional that falls in its mirrored layer.
        layers, mirrored = exposure * request.tranche_bounds, exposure * (1 - request.tranche_bounds[::-1])
        ends, floors = request.tranche_ends, np.zeros(tranches)
        written_ratio = self._written_ratio(request.recovery_writes_down) if tranches else 0.0
        if written_ratio:
            layers = np.concatenate([layers, mirrored / written_ratio], axis=1)
            ends, floors = np.concatenate([ends, ends]), np.concatenate([floors, floors + _WRITE_DOWN_SCALE])
        loss_sum = self.loss_sum(by_name=request.contributions)
        law_request = LawRequest(
            request.levels, layers, ends, floors, request.with_distribution, 0.0, loss_sum.lowest < 0
        )
        loss, tolerance = self._measure(loss_sum, law_request, self.tolerance)
        shares = by_segment = None
        if request.contributions or request.segments:
            # Segments change no other figure, so they do not decide which sum is measured.
            by_name = loss_sum if len(loss_sum.count) > 1 else self.loss_sum(by_name=True)
            shares, by_segment = self._shares(
                by_name, loss, law_request._replace(tolerance=tolerance), request.segments
            )

        lost = _some_layers(loss.layers, slice(tranches))
        if written_ratio:
            down = _some_layers(loss.layers, slice(tranches, None))
        elif written_ratio is None:
            law_request = LawRequest(NO_LEVELS, mirrored, ends, floors + _WRITE_DOWN_SCALE, _NO_DATES, 0.0)
            down = self._measure(self.reduction_sum(request.recovery_writes_down), law_request, tolerance)[0].layers
        else:
            down = exact(np.zeros(lost.value.shape))
        left = Estimate(np.maximum(1 - lost.value - down.value, 0.0), -(lost.deviations + down.deviations))

        laws = [loss.laws[date] for date in request.with_distribution]
        return Figures(
            method=self.name,
            exposure=exposure,
            expected_loss=exact(book.expected_loss),
            expected_notional=exact(book.expected_notional),
            loss_std=loss.std,
            value_at_risk=loss.value_at_risk,
            expected_shortfall=loss.expected_shortfall,
            lost=lost,
            left=left,
            loss=laws,
            notional=self._notional_laws(laws, request) if laws else [],
            contributions=shares if request.contributions else None,
            segments=by_segment,
            warnings=[] if self.converged else [_short_of(tolerance)],
        )

    def loss_sum(self, *, by_name: bool = False) -> FactorSum:
        """The loss at all dates. `by_name` keeps the names apart even in a certain pool."""
        if (source := self.book.outcomes) is not None:
            return outcome_sum(self.book, source, "loss", self.copula, self.map_blocks)
        return self._exit_sum(self.book.loss, None, by_name=by_name)

    def reduction_sum(self, with_recoveries: bool) -> FactorSum:
        """How far the notional is below the exposure at all dates."""
        book = self.book
        if book.outcomes is not None:
            quantity: Quantity = "notional" if with_recoveries else "tranche_notional"
            return outcome_sum(book, book.outcomes, quantity, self.copula, self.map_blocks)
        return self._exit_sum((book.exposure - book.loss) * with_recoveries, book.exposure)

    def _shares(
        self, loss_sum: FactorSum, loss: Measured, law_request: LawRequest, split: Split | None
    ) -> tuple[Contributions, Contributions | None]:
        at_horizon = loss_sum.at(len(loss_sum.mean) - 1)
        # The sum has its names in another order than the book, and may lack those that cannot lose.
        if isinstance(at_horizon, OutcomeSum):
            names = at_horizon.outcomes.names.positions
        else:
            names = _by_rising_amount(self.book.loss)
        return book_shares(self.book, split, at_horizon, names, loss, law_request, self.name == "large_pool")

    def _written_ratio(self, with_recoveries: bool) -> float | None:
        """As `_ratio_to_loss`, for the reduction that writes tranches down."""
        if with_recoveries:
            return self._ratio_to_loss
        return 0.0 if self.book.prepay is None and self.book.outcomes is None else None

    @cached_property
    def _ratio_to_loss(self) -> float | None:
        """If the reduction of notional is a fixed multiple of the loss, that multiple: it then needs no law."""
        book = self.book
        if book.prepay is not None or book.outcomes is not None:
            return None
        loss, recovery = book.loss.sum(), book.exposure - book.loss
        ratio = recovery.sum() / loss if loss else 0.0
        return ratio if (np.abs(recovery - ratio * book.loss) <= 1e-13 * book.exposure).all() else None

    def _notional_laws(self, losses: list[Distribution], request: FigureRequest) -> list[Distribution]:
        exposure, ratio = self.book.total_exposure, self._ratio_to_loss
        if ratio is not None:
            return [mapped(law, exposure, -ratio) if ratio else _certain(exposure) for law in losses]
        reduction = self.reduction_sum(True).at_dates(request.with_distribution)
        # No figure is taken from this law, so the quantiles only set its resolution.
        dates, is_signed = np.arange(len(losses)), reduction.lowest < 0
        law_request = LawRequest(request.levels[-1:], NO_LAYERS, _NO_DATES, NO_LEVELS, dates, 0.0, is_signed)
        converged = self.converged
        laws = self._measure(reduction, law_request, self.tolerance)[0].laws
        self.converged = converged
        return [mapped(laws[date], exposure, -1.0) for date in range(len(losses))]

    def _exit_sum(self, on_default: Floats, on_prepayment: Floats | None, *, by_name: bool = False) -> ExitSum:
        """The sum of these amounts, which are by name and in money."""
        book = self.book
        mean = book.default @ (on_default * book.count)
        kinds, amounts = slice(1), on_default[None]
        if on_prepayment is not None and book.prepay is not None:
            mean += book.prepay @ (on_prepayment * book.count)
            kinds = slice(2) if on_default.any() else slice(1, 2)
            amounts = np.stack([on_default, on_prepayment])[kinds]
        largest = amounts[-1]
        if self.name == "large_pool" and isinstance(self.copula, Independent) and not by_name:
            return certain_sum(mean, float(largest @ book.count))
        # With two kinds, the names whose default may be negligible come last and side by side: they share a tally.
        ties = [-book.default[-1], on_default] if len(amounts) == 2 else []
        names = _by_rising_amount(largest, *ties)
        exits, amounts = select_exits(self.exits, kinds, names=names), amounts.take(names, axis=1)
        return ExitSum(
            copula=self.copula,
            count=book.count[names],
            sizes=amounts[-1],
            mean=mean,
            highest=float(largest @ book.count),
            map_blocks=self.map_blocks,
            exits=exits,
            amounts=amounts,
            last_ripples=Ripples(partial(_last_moves, book, kinds, names, amounts)),
        )

    def _measure(self, whole: FactorSum, law_request: LawRequest, tolerance: float | None) -> tuple[Measured, float]:
        """The figures, and the tolerance that they were computed to."""
        law_request = law_request._replace(tolerance=tolerance or EXACT_TOLERANCE)
        if not whole.span or is_linear(whole, law_request):
            measured = measure_by_mean(whole, law_request)
        elif whole.telling_exits(whole.count)[0].link[0] == STEP:
            measured = measure_comonotone(whole, law_request)
        elif self.name == "large_pool":
            measured = measure_large_pool(whole, law_request)
        elif is_workable(whole, unit := whole.shared_unit()):
            measured = measure_exactly(whole, unit, law_request)
        else:
            law_request = law_request._replace(tolerance=tolerance or ROUNDED_TOLERANCE)
            measured = measure_rounded(whole, unit, law_request)
        self.converged &= measured.converged
        return measured, law_request.tolerance


def _last_moves(book: Book, kinds: slice, names: Integers, amounts: Floats) -> tuple[Floats, Floats]:
    """A sample of the amounts, and the variance of the number of exits that bring each about by the last date."""
    sample = slice(None, None, len(names) // SAMPLED_MOVES + 1)
    by_kind = [curves for curves in (book.default, book.prepay) if curves is not None][kinds]
    chances = np.array([curves[-1, names[sample]] for curves in by_kind])
    return amounts[:, sample].ravel(), (chances * (1 - chances) * book.count[names[sample]]).ravel()


def _by_rising_amount(amounts: Floats, *ties: Floats) -> Integers:
    """The names that have an amount, small ones first: that keeps the recursion's window narrow for longest."""
    if len(amounts) < _FEW_NAMES:
        order = np.lexsort((*ties, amounts))
    else:
        order = _nearly_rising_order(amounts)  # which leaves the exact sort little to do
        order = order[np.lexsort([key[order] for key in (*ties, amounts)])]
    return order[len(amounts) - np.count_nonzero(amounts) :]


def _nearly_rising_order(amounts: Floats) -> Integers:
    """Positions by rising amount, but for amounts that differ only in their last bits.

    Sorting numbers is far quicker than `argsort`. Floats without a sign are ordered as their bits, so each amount
    gives up its lowest bits to carry its position through the sort.
    """
    position_bits = 2 ** len(amounts).bit_length() - 1
    leading_bits = np.abs(amounts).view(np.int64) & ~position_bits
    return np.sort(leading_bits | np.arange(len(amounts))) & position_bits


def _some_layers(shares: Estimate, layers: slice) -> Estimate:
    return Estimate(shares.value[:, layers], shares.deviations[:, :, layers])


def _certain(value: float) -> Distribution:
    return Distribution(np.array([value]), np.ones(1), np.zeros(1))


def _short_of(tolerance: float) -> str:
    return f"some figures did not reach the tolerance {tolerance:g}; their error columns show what was reached"
