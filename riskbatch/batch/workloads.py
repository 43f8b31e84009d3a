"""Everything that a job can ask for. A job runs each workload whose main table is among its inputs."""

from riskbatch.calibration.workload import calibration_workloads
from riskbatch.contracts.workload import CONTRACT_BOOKS
from riskbatch.insurance.workload import INSURANCE
from riskbatch.job.workload import Workload
from riskbatch.pairs.workload import PAIRS_OF_FIRMS
from riskbatch.pools.workload import BIRTH_POOLS
from riskbatch.portfolio.workload import PORTFOLIOS

WORKLOADS: list[Workload] = [
    PORTFOLIOS,
    BIRTH_POOLS,
    PAIRS_OF_FIRMS,
    INSURANCE,
    CONTRACT_BOOKS,
    *calibration_workloads(),
]
