"""The first release's side of the ordinary books. It runs in an environment of its own: JSON in, JSON out."""

import json
import runpy
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import pyarrow as pa

import riskbatch

best_timed = runpy.run_path(str(Path(__file__).parents[1] / "timing.py"))["best_timed"]


def timed_run(job: dict[str, Any], request: dict[str, Any]) -> tuple[float, str]:
    """The seconds of a whole run, and the folder of its results."""

    def run() -> str:
        out = tempfile.mkdtemp(dir=request["folder"])
        riskbatch.run(job, out=out, workers=0)
        return out

    return best_timed(run, request["attempts"], time.process_time if request["cpu"] else time.perf_counter)


if __name__ == "__main__":
    request = json.load(sys.stdin)
    pa.set_cpu_count(1)
    timed_run(request["warm_up"], request | {"attempts": 1})
    print("\n" + json.dumps([timed_run(job, request) for job in request["jobs"]]))
