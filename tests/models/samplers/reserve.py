import numpy as np

from riskbatch.insurance.ruin.columns import CLAIMS
from riskbatch.tables.from_values import literal_rows
from tests.models.samplers import Sample

LAWS = np.array(["exponential", "gamma", "lognormal", "generalized_pareto", "empirical"])


def _reserve(rng, count):
    count = min(count, 10)
    law = LAWS[np.arange(count) % len(LAWS)]
    rate = np.exp(rng.uniform(0, 4, count))

    def only(names, values):
        return [value if name in names else None for name, value in zip(law, values, strict=True)]

    columns = {
        "method": np.where(np.arange(count) % 4 == 1, "diffusion", "exact").tolist(),
        "initial_reserve": rng.uniform(0, 6, count) * np.sqrt(rate),
        "premium_rate": rate * rng.uniform(0.9, 1.5, count),
        "claim_rate": rate,
        "claim_distribution": law.tolist(),
        "claim_mean": only(LAWS[:3], rng.uniform(0.8, 1.2, count)),
        "claim_std": only(LAWS[1:3], rng.uniform(0.4, 3, count)),
        "claim_shape": only(LAWS[3:4], rng.uniform(-0.5, 0.45, count)),
        "claim_scale": only(LAWS[3:4], rng.uniform(0.5, 1, count)),
        "reserve_id": only(LAWS[4:], ["fire"] * count),
    }
    claims = literal_rows(CLAIMS, {"reserve_id": "fire", "amount": rng.choice([0.5, 1.0, 2.0], 20)})
    return Sample(columns, tables={"claims": claims}, tolerance=1e-6, count=count)


SAMPLERS = {"reserve": _reserve}
