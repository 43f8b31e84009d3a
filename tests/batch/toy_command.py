"""The real command line on the toy workloads."""

import sys

from riskbatch.batch import workloads
from riskbatch.cli import main
from tests.batch import toy

if __name__ == "__main__":
    workloads.WORKLOADS[:] = toy.WORKLOADS
    main._can_fork = lambda: sys.platform == "linux"  # as the real command, although the toys have loaded NumPy
    main.main()
