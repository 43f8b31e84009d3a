"""The models of barrier contracts: Black-Scholes, the continuous clocks, Heston, and jump diffusions."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.contracts.barriers.buyout import buyout_values
from riskbatch.contracts.barriers.callable_bond import bond_prices, paid_at_once
from riskbatch.contracts.barriers.contour import BEND, contour_claims, log_strike
from riskbatch.contracts.barriers.jump_claims import JumpClaim, Period, jump_value
from riskbatch.contracts.barriers.narrow_corridors import with_small_values_refined
from riskbatch.contracts.claims import PAYOFFS, Claims, claim_prices, claims_of
from riskbatch.contracts.interface import Check, Pricer, Prices, PricingModel, no_findings, select
from riskbatch.kernels.first_exit.black_cox import exit_probabilities
from riskbatch.kernels.first_exit.bridge import DOUBLE_EXPONENTIAL, NORMAL
from riskbatch.kernels.first_exit.clock_transforms import REGIME
from riskbatch.kernels.pricing.images import image_values
from riskbatch.kernels.pricing.price_transforms import HESTON, JUMPS
from riskbatch.models.firm_value.clocks import CLOCKS, Clock
from riskbatch.models.firm_value.firm import BARRIER_COLUMNS, Corridor
from riskbatch.models.firm_value.regimes import CHAIN_COLUMNS, check_chain
from riskbatch.models.jumps.models import JUMP_MODELS, JUMP_RATE, LAW_COLUMNS, check_jump_law, jump_process
from riskbatch.models.jumps.process import JumpProcess
from riskbatch.models.volatility.intensity import DIVIDEND_YIELD, SPOT, STOCK_VOLATILITY
from riskbatch.tables.rows import Finding, Parameters
from riskbatch.tables.schema import CORRELATION, Column, Range

_VANILLAS = ("call", "put")
_STEPS, _BOND = "step_barrier_call", "callable_bond"
_REFUSED = {"bonus_certificate": ("upper_barrier",), _STEPS: ("lower_barrier", "upper_barrier")}
_SAME_GROWTH = 1e-12
_STOCK = (SPOT, DIVIDEND_YIELD)
_CLOCK_SCALE = replace(
    STOCK_VOLATILITY, description="the volatility in clock time; 1 if the clock's speed is a variance"
)


def _discounted(parameters: Parameters, claims: Claims, values: Floats) -> Prices:
    return claim_prices(claims, values[0], values[1], np.exp(-parameters["rate"] * claims.maturity))


def _process(parameters: Parameters, row: int, carry: float) -> JumpProcess:
    """The row as a jump diffusion whose E exp(y) grows at `carry`. Black-Scholes and the regime clock never jump."""
    own = dict(select(parameters, slice(row, row + 1)))
    zero, zeros = np.zeros(1), np.zeros((1, len(own["regime_start"][0]) if "regime_start" in own else 1))
    if "regime_clock_speed" in own:
        own["regime_volatility"] = own["volatility"] * np.sqrt(own["regime_clock_speed"][0])[None]
    if not own.keys() & {"jump_rate", "regime_jump_rate"}:
        own |= {"jump_rate": zero, "regime_jump_rate": zeros, "jump_mean": zero, "jump_std": zero}
    firm = own | {"drift": zero + carry, "regime_drift": zeros + carry, "barrier_growth": zero}
    process = jump_process(firm, 0)
    return replace(process, drift=process.drift - process.jump_rate * (process.law.moment(np.ones(1)) - 1))


def _periods(parameters: Parameters, row: int, claims: Claims) -> list[Period]:
    if "step_times" not in parameters:
        return [Period(claims.maturity[row], claims.lower[row], claims.upper[row])]
    durations = np.diff(parameters["step_times"][row], prepend=0.0)

    def log_levels(column: str, absent: float) -> Floats:
        levels = parameters[column][row]
        return np.full(len(durations), absent) if levels is None else np.log(levels / parameters["spot"][row])

    lower, upper = log_levels("step_lower_barriers", -math.inf), log_levels("step_upper_barriers", math.inf)
    return list(map(Period, durations, lower, upper))


def _by_equation(contract: str, parameters: Parameters) -> Prices:
    claims = claims_of(contract, parameters)
    values = np.empty((2, len(claims.carry)))
    for row, carry in enumerate(claims.carry):
        claim = JumpClaim(_process(parameters, row, carry), claims.pieces[row], _periods(parameters, row, claims))
        if contract == _BOND:
            claim = replace(claim, rate=parameters["rate"][row], coupon=parameters["coupon"][row])
        claims.touched[row] |= not claim.periods[0].lower < 0 < claim.periods[0].upper
        values[:, row] = jump_value(claim, carry)
    if contract == _BOND:
        return claim_prices(claims, np.where(claims.touched, paid_at_once(claims), values[0]), values[1], 1.0)
    return _discounted(parameters, claims, values)


def _black_scholes(contract: str, parameters: Parameters) -> Prices:
    claims, volatility = claims_of(contract, parameters), parameters["volatility"]
    if contract == _BOND:
        return bond_prices(parameters, claims, volatility, lambda _, firms, times: exit_probabilities(*firms, times))
    variance = volatility**2 * claims.maturity
    mean = claims.carry * claims.maturity - 0.5 * variance
    return _discounted(parameters, claims, image_values(claims.pieces, claims.lower, claims.upper, mean, variance))


def _off_carry(parameters: Parameters) -> Flags:
    """The rows whose barriers do not grow with the forward: their drift runs in calendar time, not on the clock."""
    carry = parameters["rate"] - parameters["dividend_yield"]
    return np.abs(parameters.get("barrier_growth", carry) - carry) > _SAME_GROWTH


def _on_clock(clock: Clock, contract: str, parameters: Parameters) -> Prices:
    claims, volatility, clocks = claims_of(contract, parameters), parameters["volatility"], clock.pack(parameters)

    def exits(rows: Integers, firms: Corridor, times: Floats) -> Floats:
        return clock.exit_probabilities(clocks[rows], firms, times)

    if contract == _BOND:
        return bond_prices(parameters, claims, volatility, exits)
    values = contour_claims(claims, clock.kind, np.column_stack([volatility**2, clocks]))
    return _discounted(parameters, claims, with_small_values_refined(values, claims, clock, clocks, volatility**2))


def _on_regime_clock(clock: Clock, contract: str, parameters: Parameters) -> Prices:
    prices, off_carry = Prices(), _off_carry(parameters)
    for chosen, price in ((off_carry, _by_equation), (~off_carry, partial(_on_clock, clock))):
        if len(rows := np.flatnonzero(chosen)):
            prices.place(price(contract, select(parameters, rows)), rows, len(chosen))
    return prices


def _check_growth(parameters: Parameters) -> Iterator[Finding]:
    reason = (
        "must equal rate - dividend_yield: on this clock no other barriers have an exact price;"
        " set it so, or use model 'black_scholes', 'regime_clock' or one with jumps"
    )
    yield Finding(_off_carry(parameters), "barrier_growth", reason)


def _check_speeds(parameters: Parameters) -> Iterator[Finding]:
    stopped = np.array([not speeds.all() for speeds in parameters["regime_clock_speed"]])
    reason = "must be above 0 in each regime for step barriers, and unless barrier_growth is rate - dividend_yield"
    yield Finding(stopped & (_off_carry(parameters) | ("step_times" in parameters)), "regime_clock_speed", reason)


def _heston(contract: str, parameters: Parameters) -> Prices:
    claims, factor = claims_of(contract, parameters), CLOCKS["cir_clock"].pack(parameters)
    volatility, correlation, strike = parameters["volatility"], parameters["vol_correlation"], log_strike(claims)
    start, reversion, level, dispersion = factor.T
    # Far out, the transform adds a phase of its own; the contour bends only if both phases then decay.
    far_phase = strike * dispersion + correlation * volatility * (start + reversion * level * claims.maturity)
    angle = np.where((far_phase > 0) == (strike > 0), BEND, 0.0)
    models = np.column_stack([volatility**2, factor, correlation])
    return _discounted(parameters, claims, contour_claims(claims, HESTON, models, angle))


def _jump_rows(parameters: Parameters) -> tuple[Floats, Floats]:
    """The models as the transform takes them, and each one's lowest volatility."""
    if "regime_start" not in parameters:
        kind, name = (NORMAL, "normal") if "jump_std" in parameters else (DOUBLE_EXPONENTIAL, "double_exponential")
        law: list[Floats | float] = [kind, *(parameters[column.name] for column in LAW_COLUMNS[name]), 0.0]
        single: list[Floats | float] = [1.0, parameters["volatility"] ** 2, 1.0, 0.0, parameters["jump_rate"]]
        return np.column_stack(np.broadcast_arrays(1.0, *law[:4], *single)), parameters["volatility"]
    processes = [_process(parameters, row, 0.0) for row in range(len(parameters["spot"]))]
    regimes = max(len(process.start) for process in processes)
    models = np.zeros((len(processes), 6 + regimes * (regimes + 3)))
    for cells, own in zip(models, processes, strict=True):
        chain = [[len(own.start)], own.volatility**2, own.start, own.generator.ravel(), own.jump_rate]
        packed = np.concatenate([[1.0], np.resize(own.law.packed(), 4), *chain])
        cells[: len(packed)] = packed
    return models, np.array([process.volatility.min() for process in processes])


def _jump_vanilla(contract: str, parameters: Parameters) -> Prices:
    claims, (models, volatility) = claims_of(contract, parameters), _jump_rows(parameters)
    # A jump's transform can grow off the vertical, and can come back after it has died out; the diffusion's cannot.
    reach = 8 / (volatility * np.sqrt(claims.maturity))
    return _discounted(parameters, claims, contour_claims(claims, JUMPS, models, 0.0, reach))


def _methods(
    price: Callable[[str, Parameters], Prices],
    seconds: float,
    contracts: Iterable[str] = PAYOFFS,
    check: Check = no_findings,
) -> dict[str, Pricer]:
    return {name: Pricer(partial(price, name), seconds, check, refused=_REFUSED.get(name, ())) for name in contracts}


def _clock_model(clock: Clock) -> PricingModel:
    price = partial(_on_clock, clock)
    if clock.kind == REGIME:
        methods = _methods(partial(_on_regime_clock, clock), 0.01, check=_check_speeds)
        methods |= _methods(_by_equation, 0.03, [_STEPS], _check_speeds) | _methods(price, 1e-4, _VANILLAS)
    else:
        methods = _methods(price, 2e-5, [name for name in PAYOFFS if name != _STEPS], _check_growth)
        methods |= _methods(price, 2e-3, [_BOND], _check_growth)
    columns = (*_STOCK, _CLOCK_SCALE, *clock.columns)
    summary = f"A stock whose variance runs on {clock.summary}."
    return PricingModel(name=clock.name, summary=summary, columns=columns, methods=methods, check=clock.check)


def _check_regime_jump(parameters: Parameters) -> Iterator[Finding]:
    yield from check_chain(parameters, ("regime_volatility", "regime_jump_rate"))
    yield from check_jump_law(parameters)


def _jump_model(name: str, summary: str) -> PricingModel:
    """The pricing model with the columns of the obligor model of this name, the stock's in place of the firm's."""
    firm = {column.name for column in BARRIER_COLUMNS} | {"drift", "regime_drift"}
    own = {
        "volatility": STOCK_VOLATILITY,
        "jump_rate": replace(JUMP_RATE, description="the rate of jumps in the price"),
    }
    columns = [own.get(column.name, column) for column in JUMP_MODELS[name].columns]
    # The stock has no mean unless upward jumps have a mean below 1.
    below_one = Range(0, 1, high_open=True)
    columns = [replace(column, range=below_one) if column.name == "jump_up_mean" else column for column in columns]
    return PricingModel(
        name=name,
        summary=summary,
        columns=(*_STOCK, *(column for column in columns if column.name not in firm)),
        methods=_methods(_by_equation, 0.02) | _methods(_jump_vanilla, 1e-4, _VANILLAS),
        check=_check_regime_jump if CHAIN_COLUMNS[0] in columns else no_findings,
    )


MODELS = (
    PricingModel(
        name="black_scholes",
        summary="A lognormal stock.",
        columns=(*_STOCK, STOCK_VOLATILITY),
        methods=_methods(_black_scholes, 2e-6)
        | _methods(_black_scholes, 2e-5, [_BOND])
        | _methods(_by_equation, 0.02, [_STEPS])
        | {"buyout": Pricer(buyout_values, 5e-5, unused=("spot", "dividend_yield", "volatility"))},
    ),
    *(_clock_model(clock) for clock in CLOCKS.values() if clock.continuous),
    PricingModel(
        name="heston",
        summary="A stock whose variance is a square-root process that is correlated with it.",
        columns=(
            *_STOCK,
            replace(_CLOCK_SCALE, default=1.0),
            *CLOCKS["cir_clock"].columns,
            Column("vol_correlation", "the correlation of the stock and its variance", range=CORRELATION),
        ),
        methods=_methods(_heston, 1e-5, _VANILLAS),
    ),
    _jump_model("kou", "A lognormal stock whose log price also jumps up or down by exponential amounts."),
    _jump_model("merton_jump", "A lognormal stock whose log price also jumps by normal amounts."),
    _jump_model("regime_jump", "A stock with jumps whose volatility and jump rate follow a Markov chain."),
)
