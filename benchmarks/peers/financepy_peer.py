"""FinancePy's side of `strip` and `law`. It runs in an environment of its own: JSON in, JSON on the last line out."""

import json
import sys
import time
from typing import Any

import numpy as np
from financepy.market.curves.cds_curve import CDSCurve
from financepy.market.curves.flat_discount_curve import FlatDiscountCurve
from financepy.models.gauss_copula_onefactor import loss_dbn_recursion_gcd
from financepy.products.credit.cds_tranche import CDSTranche
from financepy.utils.calendar import BusDayAdjustTypes, CalendarTypes
from financepy.utils.date import Date
from financepy.utils.day_count import DayCountTypes

TODAY = Date(20, 3, 2026)


def strip(task: dict[str, Any], scale: float) -> tuple[float, list[float]]:
    """Only the six `value_bc` calls are timed."""
    discount, times = FlatDiscountCurve(TODAY, task["rate"]), np.array([0.0, 10.0])
    curves = []
    for hazard in task["hazards"]:
        curves.append(CDSCurve(TODAY, [], discount, 0.4))
        curves[-1].set_times(times)
        curves[-1].set_qs(np.exp(-scale * hazard * times))
    plain = {
        "accrual_dc_type": DayCountTypes.ACT_365F,
        "cal_type": CalendarTypes.NONE,
        "bd_type": BusDayAdjustTypes.NONE,
    }
    cuts = task["cuts"]
    tranches = [CDSTranche(TODAY, TODAY.add_years(5), *cuts[i : i + 2], **plain) for i in range(len(cuts) - 1)]
    start = time.perf_counter()
    spreads = [tranche.value_bc(TODAY, curves, 0.0, 0.0, 0.3, 0.3, task["steps"])[3] for tranche in tranches]
    return time.perf_counter() - start, spreads


def law(task: dict[str, Any], scale: float) -> tuple[float, list[float]]:
    """The seconds for one loss distribution with the PDs times `scale`, and its probabilities by unit of loss."""
    pds, losses, loadings = (np.array(task[name]) for name in ("pds", "losses", "loadings"))
    start = time.perf_counter()
    probabilities = loss_dbn_recursion_gcd(len(pds), scale * pds, losses, loadings, task["steps"])
    return time.perf_counter() - start, probabilities.tolist()


if __name__ == "__main__":
    request = json.load(sys.stdin)
    work = {"strip": strip, "law": law}[request["workload"]]
    work(request, 1.0)
    print("\n" + json.dumps([work(request, scale) for scale in request["scales"]]))
