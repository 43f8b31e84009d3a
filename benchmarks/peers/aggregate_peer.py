"""The `aggregate` package's side of `reserves`. It runs in an environment of its own: JSON in, JSON out."""

import json
import sys
import time
import warnings
from typing import Any

from aggregate import build


def tail(reserve: dict[str, Any], level: float, **grid: float) -> tuple[float, float]:
    """The value at risk and shortfall, net of the reserve's treaties if it has any."""
    program = "agg Line {claim_rate:.12f} claims sev lognorm {claim_mean:.12f} cv {claim_cv:.12f} "
    if "retention" in reserve:
        program += "occurrence net of {limit:.12f} xs {retention:.12f} poisson "
        program += "aggregate net of {stop_share:.12f} so {stop_limit:.12f} xs {stop_retention:.12f}"
    else:
        program += "poisson"
    line = build(program.format(**reserve), **grid)
    return float(line.q(level)), float(line.tvar(level))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    request = json.load(sys.stdin)
    clock = time.process_time if request["cpu"] else time.perf_counter
    tail(request["reserves"][0], request["level"])
    start = clock()
    figures = [tail(reserve, request["level"]) for reserve in request["reserves"]]
    print("\n" + json.dumps([clock() - start, figures]))
