"""Finished runs written by hand, for figures and sizes that real jobs give slowly or rarely; and a page's contents."""

import json
from html.parser import HTMLParser

import pyarrow as pa

from riskbatch.batch.runner import result_schemas
from riskbatch.batch.workloads import WORKLOADS
from riskbatch.job.settings import Settings
from riskbatch.report import write_report
from riskbatch.storage.write import as_parquet, conform

ODD_IDS = ["<script>alert(1)</script>", "$x$ or $\\frac$", "=SUM(A1)", "_under", "北京", "]]> &amp; -->"]
SCHEMAS = result_schemas(WORKLOADS)


def write_run(folder, rows_a_part=10**9, **tables):
    """Each table is its columns, or a list of them. A plain value fills a column; `scenario` is one value."""
    listed = {}
    for name, pieces in (tables | {"rejected": tables.get("rejected", {"reason": []})}).items():
        table = pa.concat_tables(_conformed(name, p) for p in (pieces if isinstance(pieces, list) else [pieces]))
        starts = range(0, max(len(table), 1), rows_a_part)
        (folder / name).mkdir(parents=True)
        for start in starts:
            (folder / name / f"part-{start:09}.parquet").write_bytes(as_parquet(table.slice(start, rows_a_part)))
        listed[name] = {"rows": len(table), "bytes": 0, "parts": [f"part-{start:09}.parquet" for start in starts]}
    job = {"inputs": {}, **Settings(measures={"levels": [0.99]}).model_dump(mode="json")}
    manifest = {"format": "riskbatch-results", "format_version": 1, "run_id": "f" * 32, "job": job, "tables": listed}
    manifest |= {"started": "2026-01-02T03:04:05+00:00", "shards": 1, "timings": {"total": 1.0}, "warnings": []}
    (folder / "manifest.json").write_text(json.dumps(manifest | {"versions": {}, "inputs": {}, "groups": {}}))
    return folder


def _conformed(name, columns):
    cells = {key: value for key, value in columns.items() if key != "scenario"}
    listed = {key: value for key, value in cells.items() if hasattr(value, "__len__") and not isinstance(value, str)}
    size = max(map(len, listed.values()), default=1)
    table = pa.table({key: listed[key] if key in listed else pa.repeat(value, size) for key, value in cells.items()})
    return conform(table, SCHEMAS[name], columns.get("scenario", "base"))


def portfolio_tables(ids="all", method="recursion", exposure=100.0, **risk):
    shared = {"portfolio_id": ids, "time": 1.0}
    figures = {"level": 0.99, "value_at_risk": 20.0, "expected_shortfall": 25.0, "economic_capital": 18.0} | risk
    moments = {"exposure": exposure, "expected_loss": 2.0, "loss_std": 3.0, "expected_notional": 97.0, "method": method}
    scenario = {"scenario": risk.get("scenario", "base")}
    return {"summary": shared | moments | scenario, "risk": shared | figures}


class Page(HTMLParser):
    """What a reader sees: the text, that of the charts, and the rows of the tables."""

    def __init__(self, folder, portfolios=()):
        super().__init__()
        write_report(folder, portfolios)
        self.html = (folder / "report.html").read_text(encoding="utf-8")
        self.tags, self.attributes, self.texts, self.chart_texts, self.rows = set(), [], [], [], []
        self._inside = []
        self.feed(self.html)
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes
        self._inside += [tag] * (tag in ("td", "svg", "style"))
        self.rows += [[]] * (tag == "tr")
        if tag == "td":
            self.rows[-1].append("")

    def handle_endtag(self, tag):
        if tag in ("td", "svg", "style"):
            assert self._inside.pop() == tag

    def handle_data(self, data):
        if self._inside[-1:] == ["td"]:
            self.rows[-1][-1] = f"{self.rows[-1][-1]} {data}".strip()
        if data.strip() and "style" not in self._inside:
            (self.chart_texts if "svg" in self._inside else self.texts).append(data.strip())

    def row(self, first):
        return next(row for row in self.rows if row[:1] == [first])
