"""Runs the cases of tests/reference/*.jsonl through `riskbatch.run`.

A case is a whole job with its checks (`job`, `inputs`, `expect`), or one row of a table with its expected outputs
(`table`, `row`, `expect`, `tolerance`, and `horizon` where time matters). Rows with equal settings share a run.

An `AccuracyWarning` fails its case, unless the case's `warnings` lists a part of its text. A listed one must be given.
Like warnings of one run come as one, which names the first row, so that case lists it.
"""

import json
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

import riskbatch

FOLDER = Path(__file__).parent / "reference"
UNIT_LOAN = {"exposure": 1.0, "lgd": 1.0}
INDEPENDENT = {"dependence": {"copula": "independent"}}
STRUCTURAL_PATHS = 200_000


@dataclass
class Run:
    name: str
    settings: dict
    inputs: dict
    """Lists of rows, or the paths of files that are not in the repository."""
    checks: list = field(default_factory=list)
    warnings: list = field(default_factory=list)
    """For each accuracy warning that is expected, parts of its text."""


def expectation(table, column, value, tolerance, where):
    return {"table": table, "column": column, "value": value, "tolerance": tolerance, "where": where}


def outputs(case, table, **where):
    return [expectation(table, column, value, case["tolerance"], where) for column, value in case["expect"].items()]


def horizon(case):
    return {"horizon": {"years": case.get("horizon") or 1.0}}


def obligor_run(case, name, row):
    settings = horizon(case) | INDEPENDENT | {"output": {"exit_curves": True}}
    obligor = {"portfolio_id": name, "obligor_id": name} | UNIT_LOAN | row
    return Run(name, settings, {"obligors": [obligor]}, outputs(case, "exit_curves", portfolio_id=name))


def contract_run(case, name, row):
    return Run(name, {}, {"contracts": [{"contract_id": name} | row]}, outputs(case, "prices", contract_id=name))


def reserve_run(case, name, row):
    checks = outputs(case, "ruin", reserve_id=name)
    if not case.get("horizon"):
        checks = [check | {"table": "reserve_summary", "column": f"ultimate_{check['column']}"} for check in checks]
    return Run(name, horizon(case), {"reserves": [{"reserve_id": name} | row]}, checks)


def pair_run(case, name, row):
    firms = [{"portfolio_id": name, "obligor_id": side} | UNIT_LOAN | row[side] for side in ("first", "second")]
    pair = {"portfolio_id": name, "pair_id": name, "first_id": "first", "second_id": "second"}
    inputs = {"obligors": firms, "pairs": [pair | {"correlation": row["correlation"]}]}
    return Run(name, horizon(case) | INDEPENDENT, inputs, outputs(case, "pair_defaults", pair_id=name))


def structural_run(case, name, row):
    settings = horizon(case) | {
        "dependence": {"copula": "structural", "correlation": row["correlation"]},
        "method": {"name": "simulation", "paths": STRUCTURAL_PATHS, "seed": 1},
    }
    obligor = {"portfolio_id": name, "obligor_id": name, "count": row["count"]} | UNIT_LOAN | row["obligor"]
    mean, std, where = case["expect"]["count_mean"], case["expect"]["count_std"], {"portfolio_id": name}
    checks = [
        expectation("summary", "expected_loss", mean, 4 * std / STRUCTURAL_PATHS**0.5, where),
        expectation("summary", "loss_std", std, 0.02 * std, where),
    ]
    return Run(name, settings, {"obligors": [obligor]}, checks)


def pool_run(case, name, row):
    years, where = row.pop("maturity"), {"portfolio_id": name}
    settings = {
        "horizon": {"years": years, "step": 0.25},
        "market": {"rate": row.pop("rate", 0.0)},
        "pricing": {"convention": "period_end", "recovery_writes_down": False},
    }
    terms = {key: row.pop(key) for key in ("attachment", "detachment", "running_spread", "option_expiry") if key in row}
    pool = where | {"recovery": 0.0} | row
    run = Run(
        name, settings, {"pools": [pool]} | ({"tranches": [where | {"tranche_id": name} | terms]} if terms else {})
    )
    severity, at_horizon = 1 - pool["recovery"], where | {"time": years}
    for output, value in case["expect"].items():
        if output == "count_mean":
            target = ("summary", "expected_loss", value * severity, case["tolerance"], at_horizon)
        elif output.startswith("count_probability_"):
            loss = severity * int(output.removeprefix("count_probability_"))
            target = ("loss_distribution", "probability", value, case["tolerance"], at_horizon | {"loss": loss})
        else:
            target = ("tranche_prices", {"price": "option_price"}.get(output, output), value, case["tolerance"], where)
        run.checks.append(expectation(*target))
    return run


ROW_RUNS = {
    "obligors": obligor_run,
    "contracts": contract_run,
    "reserves": reserve_run,
    "pairs": pair_run,
    "structural": structural_run,
    "pools": pool_run,
}


def runs_in(file):
    runs = {}
    for case in map(json.loads, filter(str.strip, Path(file).read_text(encoding="utf-8").splitlines())):
        if "job" in case:
            expected = [(part,) for part in case.get("warnings", [])]
            runs[len(runs)] = Run(case["id"], case["job"], case["inputs"], case["expect"], expected)
            continue
        run = ROW_RUNS[case["table"]](case, case["id"], dict(case["row"]))
        # Rows share a run, so the warning must name this one.
        run.warnings += [(repr(case["id"]), part) for part in case.get("warnings", [])]
        shared = runs.setdefault(json.dumps([run.settings, sorted(run.inputs)], sort_keys=True), run)
        if shared is not run:
            shared.checks += run.checks
            shared.warnings += run.warnings
            for table, rows in run.inputs.items():
                shared.inputs[table] += rows
    return list(runs.values())


def as_table(rows):
    names = dict.fromkeys(name for row in rows for name in row)
    return pa.table({name: [row.get(name) for row in rows] for name in names})


def values_at(table, column, where):
    for key, wanted in where.items():
        if isinstance(wanted, str):
            table = table.filter(pc.equal(table[key], wanted))
        else:
            distance = pc.abs(pc.subtract(table[key], float(wanted)))
            table = table.filter(pc.less_equal(distance, max(1e-12, 1e-9 * abs(wanted))))
    # A distribution has no row for an amount that cannot occur.
    return table[column].to_pylist() or ([0.0] if column == "probability" else [])


def says(text, parts):
    return all(part in text for part in parts)


def misses(run, find_file, **options):
    """A line for each expected value that the run does not give, and each accuracy warning that is amiss."""
    inputs = {name: find_file(rows) if isinstance(rows, str) else as_table(rows) for name, rows in run.inputs.items()}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", riskbatch.AccuracyWarning)
        command = riskbatch.calibrate if "calibration" in run.settings else riskbatch.run
        results = command(run.settings | {"inputs": inputs}, **options)
    given = [str(warning.message) for warning in caught if issubclass(warning.category, riskbatch.AccuracyWarning)]
    lines = [f"unexpected warning: {text}" for text in given if not any(says(text, parts) for parts in run.warnings)]
    lines += [f"no warning says: {parts}" for parts in run.warnings if not any(says(text, parts) for text in given)]
    for check in run.checks:
        found = values_at(results[check["table"]], check["column"], check["where"])
        if len(found) != 1 or found[0] is None or not abs(found[0] - check["value"]) <= check["tolerance"]:
            place = f"{check['table']}.{check['column']} at {check['where']}"
            lines.append(f"{place} is {found[:3]}, not {check['value']} +- {check['tolerance']}")
    return lines
