"""Every contract and its terms."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from riskbatch.contracts.interface import Contract
from riskbatch.job.settings import TIME_SLACK
from riskbatch.models.firm_value.firm import ASSET_VALUE, BARRIER_GROWTH
from riskbatch.tables.rows import Finding, Parameters
from riskbatch.tables.schema import NOT_NEGATIVE, POSITIVE, ZERO_TO_ONE, Column, Range

LOWER_BARRIER = Column("lower_barrier", "today's level of the lower barrier", "money", POSITIVE)
RECOVERY = Column("recovery", "the share of its value just before default that a bond keeps", "fraction", ZERO_TO_ONE)
_UPPER_BARRIER = Column("upper_barrier", "today's level of the upper barrier", "money", POSITIVE)
_ANY_LOWER, _ANY_UPPER = replace(LOWER_BARRIER, optional=True), replace(_UPPER_BARRIER, optional=True)
_BARRIERS = (_ANY_LOWER, _ANY_UPPER, BARRIER_GROWTH)
_STRIKE = Column("strike", "the strike, which does not grow with the barriers", "money", POSITIVE)
_BONUS_LEVEL = Column("bonus_level", "the amount paid if no barrier is touched", "money", POSITIVE)
_COUPON = Column("coupon", "the coupon on a face value of 1, paid continuously", "per year", NOT_NEGATIVE)


def _check_order(parameters: Parameters) -> Iterator[Finding]:
    crossed = parameters["upper_barrier"] <= parameters["lower_barrier"]
    yield Finding(crossed, "upper_barrier", "is not above lower_barrier; raise it")


def _check_barriers(parameters: Parameters) -> Iterator[Finding]:
    yield from _check_order(parameters)
    neither = np.isnan(parameters["lower_barrier"]) & np.isnan(parameters["upper_barrier"])
    yield Finding(neither, "lower_barrier", "is missing; give lower_barrier, upper_barrier or both")


def _check_steps(parameters: Parameters) -> Iterator[Finding]:
    times, lowers, uppers = (parameters[f"step_{name}"] for name in ("times", "lower_barriers", "upper_barriers"))
    yield Finding(np.array([(np.diff(ends) <= 0).any() for ends in times]), "step_times", "must be rising")
    elsewhere = np.abs([ends[-1] for ends in times] - parameters["maturity"]) > TIME_SLACK
    yield Finding(elsewhere, "step_times", "must end at maturity; give the end of each period")
    for name, levels in (("step_lower_barriers", lowers), ("step_upper_barriers", uppers)):
        unequal = [own is not None and len(own) != len(ends) for own, ends in zip(levels, times, strict=True)]
        yield Finding(np.array(unequal), name, "needs one entry for each of step_times")
    pairs = list(zip(lowers, uppers, strict=True))
    neither = [lower is None and upper is None for lower, upper in pairs]
    yield Finding(np.array(neither), "step_lower_barriers", "is missing; give it, step_upper_barriers or both")
    crossed = [np.ndim(lower) and np.shape(lower) == np.shape(upper) and any(upper <= lower) for lower, upper in pairs]
    yield Finding(np.array(crossed, np.bool_), "step_upper_barriers", "is not above step_lower_barriers in each period")


def _check_buyout(parameters: Parameters) -> Iterator[Finding]:
    insolvent = parameters["debt_face_value"] >= parameters["asset_value"]
    yield Finding(insolvent, "debt_face_value", "is not below asset_value, so the firm has defaulted; lower it")
    implied = np.isnan(parameters["volatility"])
    reason = "is missing, and the debt implies one only if coupon is above rate and recovery below 1; give it"
    riskless = (parameters["coupon"] <= parameters["rate"]) | (parameters["recovery"] == 1)
    yield Finding(implied & riskless, "volatility", reason)


_CONTRACTS = (
    Contract(name="call", summary="A European call.", columns=(_STRIKE,)),
    Contract(name="put", summary="A European put.", columns=(_STRIKE,)),
    Contract(
        name="digital",
        summary="Pays 1 if no barrier was touched and the price ends above the strike, if there is one.",
        columns=(*_BARRIERS, replace(_STRIKE, optional=True)),
        check=_check_barriers,
    ),
    Contract(
        name="barrier_call",
        summary="A call that is knocked out at either barrier.",
        columns=(_STRIKE, *_BARRIERS),
        check=_check_barriers,
    ),
    Contract(
        name="barrier_put",
        summary="A put that is knocked out at either barrier.",
        columns=(_STRIKE, *_BARRIERS),
        check=_check_barriers,
    ),
    Contract(
        name="first_touch_up",
        summary="Pays 1 at maturity if the upper barrier was touched, and before the lower one.",
        columns=(_ANY_LOWER, _UPPER_BARRIER, BARRIER_GROWTH),
        check=_check_order,
    ),
    Contract(
        name="first_touch_down",
        summary="Pays 1 at maturity if the lower barrier was touched, and before the upper one.",
        columns=(LOWER_BARRIER, _ANY_UPPER, BARRIER_GROWTH),
        check=_check_order,
    ),
    Contract(
        name="step_barrier_call",
        summary="A call that is knocked out on leaving the corridor of the current period.",
        columns=(
            _STRIKE,
            Column("step_times", "the end of each period; the last is the maturity", "years", POSITIVE, "numbers"),
            Column(
                "step_lower_barriers", "each period's lower barrier", "money", NOT_NEGATIVE, "numbers", optional=True
            ),
            Column("step_upper_barriers", "each period's upper barrier", "money", POSITIVE, "numbers", optional=True),
            BARRIER_GROWTH,
        ),
        check=_check_steps,
    ),
    Contract(
        name="bonus_certificate",
        summary="Pays the final price, but at least the bonus level if the barrier was not touched.",
        columns=(LOWER_BARRIER, BARRIER_GROWTH, _BONUS_LEVEL),
    ),
    Contract(
        name="corridor_certificate",
        summary="Pays the bonus level, or after a touch a capped long (lower barrier) or short (upper) position.",
        columns=(
            *(LOWER_BARRIER, _UPPER_BARRIER, BARRIER_GROWTH, _BONUS_LEVEL),
            Column("reverse_level", "the short position's strike; 2 * spot if empty", "money", POSITIVE, optional=True),
        ),
        check=_check_order,
    ),
    Contract(
        name="callable_bond",
        summary="A bond that defaults when spot (the assets) touches the lower barrier, and is repaid at the upper.",
        columns=(*_BARRIERS, replace(RECOVERY, description="the share of face value paid at default"), _COUPON),
        check=_check_barriers,
    ),
    Contract(
        name="buyout",
        summary="The debt and equity of a leveraged buyout, which defaults when its assets fall to its debt.",
        columns=(
            ASSET_VALUE,
            Column("debt_face_value", "the debt today", "money", POSITIVE),
            replace(_COUPON, description="the interest that accrues on the debt"),
            Column(
                "debt_service_rate", "interest and amortisation paid on each unit of debt", "per year", NOT_NEGATIVE
            ),
            replace(RECOVERY, description="the share of the assets that lenders get at default"),
            Column(
                "volatility",
                "of the assets; if empty, implied by debt at par",
                "per root year",
                POSITIVE,
                optional=True,
            ),
        ),
        check=_check_buyout,
    ),
    Contract(name="zero_bond", summary="Pays 1 at maturity unless the issuer has defaulted.", columns=()),
    Contract(
        name="cds",
        summary="Protection that turns the issuer's zero bond into a riskless one, against a running premium.",
        columns=(
            RECOVERY,
            Column(
                "payments_per_year", "the number of premiums a year", range=Range(1, 365), kind="integer", default=4
            ),
        ),
    ),
    Contract(
        name="lookback_put",
        summary="Pays the highest price less the final one, and nothing after a default.",
        columns=(Column("running_maximum", "the highest price so far", "money", POSITIVE),),
    ),
    Contract(
        name="convertible_bond",
        summary="A bond of face value 1 that can be converted, and perhaps called, at any time.",
        columns=(
            Column("conversion_ratio", "the shares that one bond converts into", range=POSITIVE),
            RECOVERY,
            Column("call_price", "the price at which the issuer may call the bond", "money", POSITIVE, optional=True),
            replace(_COUPON, default=0.0),
        ),
    ),
)
CONTRACTS = {contract.name: contract for contract in _CONTRACTS}
