"""What `run` and `check` print when they are done. It stays a screen or two however large the run."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.batch.runner import EarlierResults, result_schemas
from riskbatch.cli.check import show_input
from riskbatch.cli.result_tables import show_figures, show_side_by_side
from riskbatch.cli.sensitivities import show_sensitivities
from riskbatch.cli.terminal import Log, note, say
from riskbatch.errors import Problem
from riskbatch.job.problems import warning_text
from riskbatch.job.workload import Workload
from riskbatch.report.formatting import counted, level_name
from riskbatch.storage.files import is_url, without_secrets
from riskbatch.storage.load import Manifest, Results, Wanted, group_noun, parts_of
from riskbatch.storage.write import BASE_SCENARIO
from riskbatch.tables.schema import WHOLE_TABLE, TableSchema

_PORTFOLIOS_SHOWN = 5
_ROWS_SHOWN = 20
_SCENARIOS_SHOWN = 6
_REMARKS_SHOWN = 10
_HEADLINES = {
    "summary": ("portfolio_id", "exposure", "reference_value", "expected_loss", "loss_std", "method"),
    "risk": ("portfolio_id", "level", "value_at_risk", "expected_shortfall", "economic_capital"),
    "segments": (
        *("portfolio_id", "segment_column", "segment", "exposure", "expected_loss"),
        *("value_at_risk", "economic_capital", "standalone_value_at_risk"),
    ),
    "regulatory": (
        *("portfolio_id", "asset_class", "exposure", "capital", "risk_weighted_assets"),
        *("granularity_adjustment", "economic_capital"),
    ),
    "tranche_prices": (
        *("portfolio_id", "tranche_id", "attachment", "detachment", "nth_to_default", "maturity"),
        *("par_spread", "upfront", "accrued", "expected_loss_fraction", "option_price"),
    ),
    "cds_prices": ("portfolio_id", "obligor_id", "tenor", "maturity_date", "par_spread", "upfront", "accrued"),
    "pair_defaults": ("portfolio_id", "pair_id", "joint_default_probability", "default_correlation"),
    "fits": ("portfolio_id", "obligor_id", "underlying_id", "model", "status", "rmse", "quotes"),
    "fit_parameters": ("portfolio_id", "obligor_id", "underlying_id", "parameter", "value", "status"),
    "quote_fits": (
        *("portfolio_id", "obligor_id", "contract_id", "attachment", "detachment", "maturity"),
        *("quote_type", "value", "model_value", "error_in_units"),
    ),
    "ruin": (),
    "reserve_summary": (),
    "reserve_risk": (),
    "treaty_results": ("reserve_id", "treaty_id", "cost", "expected_recovery", "capital_saved", "level"),
    "company_risk": (
        *("company_id", "level", "expected_claims", "claims_value_at_risk", "claims_expected_shortfall"),
        "value_at_risk_diversification",
    ),
}
"""Tables to show, with their columns (all, if none are named). A workload with none of them shows its first."""
_BY_PORTFOLIO = ("summary", "risk", "segments", "regulatory", "tranche_prices", "cds_prices")


def show_run(results: Results, workloads: Sequence[Workload], folder: str) -> None:
    """Prints a run's headline figures, its warnings and rejections, and where its results are."""
    manifest, schemas = results.manifest, result_schemas(workloads)
    largest, portfolios = _largest_portfolios(results)
    if portfolios > len(largest):
        say(f"The {len(largest)} largest of {portfolios:,} portfolios, by exposure")
        say()
    if len(scenarios := manifest["scenarios"]) > _SCENARIOS_SHOWN:
        say(f"The base case and the first {_SCENARIOS_SHOWN - 1} of {len(scenarios) - 1:,} scenarios")
        say()
    for name in dict.fromkeys(_headlines(workloads)):
        if name in results and manifest["tables"][name]["rows"]:
            _show_table(results, schemas[name], largest if name in _BY_PORTFOLIO else None)
    show_sensitivities(results, largest)
    _show_remarks(manifest, next(parts_of(results, "rejected")))
    shown = Path(folder)
    shown = shown.relative_to(Path.cwd()) if shown.is_relative_to(Path.cwd()) else shown
    if isinstance(results, EarlierResults):
        done = f"An earlier run computed {_groups_done(manifest)}, as of {manifest['as_of']}."
    elif kept := manifest.get("update", {}).get("kept"):
        counts = f"computed {manifest['update']['computed']:,} and kept {kept:,}"
        done = f"Updated {_groups_done(manifest)} in {manifest['timings']['total']:.1f} s: {counts}."
    else:
        done = f"Computed {_groups_done(manifest)} in {manifest['timings']['total']:.1f} s."
    say(done)
    say(f"Results are in {without_secrets(folder) if is_url(folder) else shown}: {', '.join(results)}")
    if manifest["job"]["output"].get("report"):
        say("The report is report.html, in the same folder.")
    if Log.as_json:
        facts = {key: manifest[key] for key in ("run_id", "as_of", "groups", "shards", "resumed_shards", "timings")}
        note(done, "finished", out=without_secrets(folder), **facts)


def show_check(manifest: Manifest, rejected: pa.Table) -> None:
    """Prints how each input was read, the warnings and rejections, and what a run would compute."""
    for name, record in manifest["inputs"].items():
        show_input(name, record)
    _show_remarks(manifest, rejected)
    say(f"The job can run: {_groups_done(manifest)}.")


def _headlines(workloads: Sequence[Workload]) -> Iterator[str]:
    for workload in workloads:
        names = [schema.name for schema in workload.results]
        yield from [name for name in names if name in _HEADLINES] or names[:1]


def _groups_done(manifest: Manifest) -> str:
    phrases = []
    for table, groups in manifest["groups"].items():
        phrase = counted(groups["total"] - groups["rejected"], group_noun(table, manifest))
        phrase = f"the pairs of {phrase}" if table == "pairs" else phrase
        phrases.append(phrase + (f" ({groups['rejected']:,} more rejected)" if groups["rejected"] else ""))
    shocked = len(manifest["scenarios"]) - 1
    return ", ".join(phrases) + (f", in the base case and {counted(shocked, 'scenario')}" if shocked else "")


def _final_rows(
    results: Results, name: str, scenarios: Sequence[str], wanted: Wanted
) -> Iterator[tuple[str, pa.Table]]:
    """The rows of the last date, in pieces of one scenario each. A table's scenarios come in the manifest's order."""
    for part in parts_of(results, name, wanted):
        names = pc.unique(part["scenario"]).to_pylist()
        for scenario in names:
            if scenario not in scenarios:
                return
            rows = part if len(names) == 1 else part.filter(pc.equal(part["scenario"], scenario))
            if "time" in rows.column_names:
                rows = rows.filter(pc.equal(rows["time"], pc.max(rows["time"])))
            if name == "segments":
                rows = rows.filter(pc.equal(rows["level"], _top_level(results)))
            yield scenario, rows


def _top_level(results: Results) -> float:
    return max(results.manifest["job"]["measures"]["levels"])


def _largest_portfolios(results: Results) -> tuple[list[str], int]:
    """The ids of the largest, and how many there are in all."""
    wanted = Wanted(columns=["scenario", "portfolio_id", "time", "exposure"])
    pieces = _final_rows(results, "summary", [BASE_SCENARIO], wanted) if "summary" in results else ()
    if not (parts := [part.select(["portfolio_id", "exposure"]) for _, part in pieces]):
        return [], 0
    table = pa.concat_tables(parts).sort_by([("exposure", "descending"), ("portfolio_id", "ascending")])
    ids = pc.unique(table["portfolio_id"])
    return ids[:_PORTFOLIOS_SHOWN].to_pylist(), len(ids)


def _shown_rows(results: Results, name: str, portfolios: list[str] | None) -> tuple[dict[str, pa.Table], int]:
    """By scenario, the first rows; and how many the base case has."""
    parts: dict[str, list[pa.Table]] = {}
    totals: Counter[str] = Counter()
    ids = pa.array(portfolios or [], pa.string())
    scenarios = results.manifest["scenarios"][:_SCENARIOS_SHOWN]
    for scenario, part in _final_rows(results, name, scenarios, Wanted(portfolios=portfolios)):
        if portfolios is not None:
            part = part.filter(pc.is_in(part["portfolio_id"], ids))
        if part.num_rows and (totals[scenario] < 2 * _ROWS_SHOWN or portfolios is not None):
            parts.setdefault(scenario, []).append(part)
        totals[scenario] += part.num_rows
    tables = {scenario: pa.concat_tables(own) for scenario, own in parts.items()}
    if portfolios is not None:
        tables = {name: t.take(pc.sort_indices(pc.index_in(t["portfolio_id"], ids))) for name, t in tables.items()}
    total = totals[BASE_SCENARIO]
    return {name: t.slice(0, total if total <= 2 * _ROWS_SHOWN else _ROWS_SHOWN) for name, t in tables.items()}, total


def _show_table(results: Results, schema: TableSchema, portfolios: list[str] | None) -> None:
    tables, total = _shown_rows(results, schema.name, portfolios)
    if not total:
        return
    table, title = tables[BASE_SCENARIO], schema.name.replace("_", " ").capitalize()
    if "time" in table.column_names:
        ends = {scenario: own["time"][0].as_py() for scenario, own in tables.items()}
        years = ends[BASE_SCENARIO]
        title += f" at {counted(years, 'year')}"
        title += "".join(f" ({scenario}: {end:g})" for scenario, end in ends.items() if end != years)
    if schema.name == "segments":
        title += f" at the {level_name(_top_level(results))} level"
    if table.num_rows < total:
        title += f" (the first {table.num_rows} of {total:,} rows)"
    hidden = {"time"}
    if "portfolio_id" in table.column_names and pc.unique(table["portfolio_id"]).to_pylist() == [WHOLE_TABLE]:
        hidden.add("portfolio_id")
    hidden |= {column.name for column in schema.columns} - set(table.column_names)
    wanted = _HEADLINES.get(schema.name) or [column.name for column in schema.columns]
    columns = [column for name in wanted if name not in hidden and (column := schema.column(name))]
    if len(tables) > 1:
        show_side_by_side(title, tables, columns)
    else:
        show_figures(title, table, columns)


def _show_remarks(manifest: Manifest, rejected: pa.Table) -> None:
    for entry in manifest["warnings"][:_REMARKS_SHOWN]:
        note(f"warning: {warning_text(entry)}", scenario=entry["scenario"], count=entry["count"])
    if more := sum(entry["count"] for entry in manifest["warnings"][_REMARKS_SHOWN:]):
        note(f"warning: ... and {more:,} more of other kinds, which a run lists in its manifest.json")
    for row in rejected.slice(0, _REMARKS_SHOWN).to_pylist():
        row["scenario"] = None if row["scenario"] == BASE_SCENARIO else row["scenario"]
        note(f"rejected: {Problem(**row)}")
    total = manifest["tables"]["rejected"]["rows"] if manifest["tables"] else len(rejected)
    if more := total - min(len(rejected), _REMARKS_SHOWN):
        note(f"rejected: ... and {more:,} more, which a run lists in the table rejected")
