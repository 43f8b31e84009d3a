"""QuantLib's side of the standard curves. `quantlib_peer.py` calls it, in QuantLib's environment.

One set of helpers, one curve and one swap serve all names, and only the quotes are reset, which is QuantLib's fastest.
"""

import time
from typing import Any

import QuantLib as ql  # noqa: N813

DAYS, WEEKDAYS, RULE = ql.Actual365Fixed(), ql.WeekendsOnly(), ql.DateGeneration.CDS2015


def upfronts(request: dict[str, Any]) -> tuple[float, list[float]]:
    """The seconds for all curves, and on each the clean upfront of the swap of the longest tenor."""
    today, recovery = ql.DateParser.parseISO(request["date"]), request["recovery"]
    ql.Settings.instance().evaluationDate = today
    days = [today + day for day in (0, *request["days"])]
    discount = ql.YieldTermStructureHandle(ql.DiscountCurve(days, [1.0, *request["factors"]], DAYS))
    tenors = [ql.Period(months, ql.Months) for months in request["months"]]
    quotes = [ql.SimpleQuote(0.01) for _ in tenors]
    conventions = (0, WEEKDAYS, ql.Quarterly, ql.Following, RULE, ql.Actual360(), recovery, discount)
    accrual = (True, True, ql.Date(), ql.Actual360(True), True, ql.CreditDefaultSwap.ISDA)
    helpers = [
        ql.SpreadCdsHelper(ql.QuoteHandle(quote), tenor, *conventions, *accrual)
        for quote, tenor in zip(quotes, tenors, strict=True)
    ]
    curve = ql.PiecewiseFlatHazardRate(today, helpers, DAYS)
    curve.enableExtrapolation()
    maturity, quarter = ql.cdsMaturity(today, tenors[-1], RULE), ql.Period(ql.Quarterly)
    schedule = ql.Schedule(today, maturity, quarter, WEEKDAYS, ql.Following, ql.Unadjusted, RULE, False)
    terms = (ql.Protection.Buyer, 1.0, 0.0, request["coupon"], schedule, ql.Following, ql.Actual360(), True, True)
    settled = WEEKDAYS.advance(today, 3, ql.Days)
    swap = ql.CreditDefaultSwap(*terms, today + 1, settled, ql.FaceValueClaim(), ql.Actual360(True), True, today)
    swap.setPricingEngine(ql.IsdaCdsEngine(ql.DefaultProbabilityTermStructureHandle(curve), recovery, discount))
    start, found = time.process_time() if request["cpu"] else time.perf_counter(), []
    for spreads in request["spreads"]:
        for quote, spread in zip(quotes, spreads, strict=True):
            quote.setValue(spread)
        found.append(swap.fairUpfront())
    return (time.process_time() if request["cpu"] else time.perf_counter()) - start, found
