"""QuantLib's side of the contracts. It runs in an environment of its own: JSON in, JSON on the last line out.

One market and one engine serve all contracts, and their quotes are reset for each, which is faster than building anew.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import QuantLib as ql  # noqa: N813
from quantlib_swaps import upfronts

TODAY, DAYS = ql.Date(20, 3, 2026), ql.Actual365Fixed()
Row = dict[str, float]
Pricer = Callable[[Row], float]


class Market:
    """Quotes and flat curves that all rows share, so that only their values are reset."""

    def __init__(self) -> None:
        self.spot, self.rate, self.dividend_yield = ql.SimpleQuote(100.0), ql.SimpleQuote(0.0), ql.SimpleQuote(0.0)
        self.rates, self.yields = (
            ql.YieldTermStructureHandle(ql.FlatForward(TODAY, ql.QuoteHandle(quote), DAYS))
            for quote in (self.rate, self.dividend_yield)
        )
        self.exercises: dict[float, Any] = {}

    def call_terms(self, row: Row) -> tuple[Any, Any]:
        """Sets the quotes to the row's, and returns its call's payoff and exercise."""
        self.spot.setValue(row["spot"])
        self.rate.setValue(row["rate"])
        self.dividend_yield.setValue(row["dividend_yield"])
        if row["maturity"] not in self.exercises:
            self.exercises[row["maturity"]] = ql.EuropeanExercise(TODAY + round(365 * row["maturity"]))
        return ql.PlainVanillaPayoff(ql.Option.Call, row["strike"]), self.exercises[row["maturity"]]


def double_barrier(series: int) -> Pricer:
    """A pricer of double knock-out calls that sums `series` terms."""
    market, volatility = Market(), ql.SimpleQuote(0.2)
    surface = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(TODAY, ql.NullCalendar(), ql.QuoteHandle(volatility), DAYS)
    )
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(market.spot), market.yields, market.rates, surface)
    engine = ql.AnalyticDoubleBarrierEngine(process, series)

    def price(row: Row) -> float:
        volatility.setValue(row["volatility"])
        barriers = (row["lower_barrier"], row["upper_barrier"])
        option = ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, *barriers, 0.0, *market.call_terms(row))
        option.setPricingEngine(engine)
        return float(option.NPV())

    return price


def heston(engine_for: Callable[[Any], Any]) -> Pricer:
    """A pricer of Heston calls, with the engine that `engine_for` makes of the model."""
    market = Market()
    model = ql.HestonModel(
        ql.HestonProcess(market.rates, market.yields, ql.QuoteHandle(market.spot), 0.04, 1, 0.04, 0.3, 0)
    )
    engine = engine_for(model)
    names = ("clock_level", "clock_reversion", "clock_volatility", "vol_correlation", "clock_start")

    def price(row: Row) -> float:
        model.setParams([row[name] for name in names])
        option = ql.VanillaOption(*market.call_terms(row))
        option.setPricingEngine(engine)
        return float(option.NPV())

    return price


def with_control_variate(rule: Any) -> Pricer:
    """The analytic Heston pricer with this rule of integration."""
    return heston(lambda model: ql.AnalyticHestonEngine(model, ql.AnalyticHestonEngine.OptimalCV, rule))


def cosine(terms: int) -> Pricer:
    """The Heston pricer by a cosine series of so many terms."""
    return heston(lambda model: ql.COSHestonEngine(model, 16, terms))


RULES = ql.FourierIntegration
ENGINES: dict[str, dict[str, Callable[[], Pricer]]] = {
    "barriers": {f"{series} images each way": partial(double_barrier, series) for series in (2, 3, 5, 8)},
    "heston": {
        **{f"Gauss-Laguerre {n}": partial(with_control_variate, RULES.gaussLaguerre(n)) for n in (64, 96, 144, 192)},
        **{f"exp-sinh {gap:g}": partial(with_control_variate, RULES.expSinh(gap)) for gap in (1e-4, 1e-6, 1e-8)},
        **{f"cosine {terms}": partial(cosine, terms) for terms in (200, 800)},
        "exponential fitting": partial(heston, ql.ExponentialFittingHestonEngine),
    },
}


def timed(price: Pricer, rows: list[Row]) -> tuple[float, list[float]]:
    """The seconds to price all rows, and their prices."""
    start = time.perf_counter()
    prices = list(map(price, rows))
    return time.perf_counter() - start, prices


if __name__ == "__main__":
    ql.Settings.instance().evaluationDate = TODAY
    request = json.load(sys.stdin)
    if request["workload"] == "cds":
        print(json.dumps(upfronts(request)))
    else:
        engines = ENGINES[request["workload"]].items()
        print(json.dumps({name: min(timed(make(), request["rows"]) for _ in range(2)) for name, make in engines}))
