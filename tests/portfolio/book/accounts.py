"""A plain twin of the loan kernels: each loan's account, kept payment by payment."""

import calendar
import datetime
import math

import numpy as np
import pyarrow as pa

from riskbatch.job.settings import Settings
from riskbatch.job.workload import Shard
from riskbatch.portfolio.book.assembly import Assembly
from riskbatch.portfolio.book.copulas import portfolio_copulas
from riskbatch.portfolio.book.loans import join_loans
from riskbatch.portfolio.workload import PORTFOLIOS
from riskbatch.tables.rows import Rows
from riskbatch.tables.schema import ARROW_TYPES

TODAY = datetime.date(2026, 1, 31)
SLACK = 1e-9


def table_of(rows):
    return pa.table({name: [row.get(name) for row in rows] for name in dict.fromkeys(k for row in rows for k in row)})


def book_of(loans, dates, schedules=(), **method):
    """The `Book` of loans given as dicts."""
    schemas = {schema.name: schema for schema in (PORTFOLIOS.table, *PORTFOLIOS.side_tables)}
    tables = {}
    for name, rows in {"obligors": loans, "schedules": schedules}.items():
        if rows:
            table = table_of([{"portfolio_id": "all"} | row for row in rows])
            types = [(column, ARROW_TYPES[schemas[name].column(column).kind]) for column in table.column_names]
            tables[name] = Rows(schemas[name], table.cast(pa.schema(types)))
    shard = Shard(Settings(market={"date": TODAY}, dependence={"copula": "independent"}, method=method), tables)
    assert not PORTFOLIOS.check(shard).errors
    copulas = portfolio_copulas(shard, ["all"])[0]
    return Assembly(shard, join_loans(shard), np.zeros(1, np.int64), np.array(dates, float), copulas).book(0)


def maturity(loan):
    return (loan["maturity_date"] - TODAY).days / 365 if "maturity_date" in loan else loan.get("maturity", math.inf)


def _due(loan, back):
    if "maturity_date" not in loan:
        return loan["maturity"] - back / loan["payments_per_year"]
    last = loan["maturity_date"]
    year, month = divmod(12 * last.year + last.month - 1 - back * 12 // loan["payments_per_year"], 12)
    return (datetime.date(year, month + 1, min(last.day, calendar.monthrange(year, month + 1)[1])) - TODAY).days / 365


def account(loan, schedules=()):
    """Each time at which the balance changes, with the balance after it."""
    own = [row for row in schedules if (row["obligor_id"], row["loan_id"]) == (loan["obligor_id"], loan["loan_id"])]
    if own or loan.get("amortisation", "bullet") == "bullet":
        return sorted((row["time"], row["exposure"]) for row in own if row["time"] > 0)
    times = []
    while (time := _due(loan, len(times))) > SLACK:
        times.append(time)
    rate = loan["interest_rate"] / loan["payments_per_year"] if loan["amortisation"] == "annuity" else 0
    instalment = loan["exposure"] / sum((1 + rate) ** -number for number in range(1, len(times) + 1))
    balance, entries = loan["exposure"], []
    for time in reversed(times):
        balance = balance * (1 + rate) - instalment
        entries.append((time, balance))
    return entries


def owed(loans, time, schedules=()):
    """The exposure, loss and deviation of loss of some loans on a default at the time."""
    total = np.zeros(3)
    for loan in loans:
        if time <= maturity(loan) + SLACK:
            balances = [loan["exposure"], *(left for due, left in account(loan, schedules) if due < time - SLACK)]
            exposure = balances[-1] + loan.get("undrawn", 0) * loan.get("ccf", 0)
            total += exposure * np.array([1, loan["lgd"], loan.get("lgd_std", 0)])
    return total


def period_ends(loans, date, schedules=()):
    until = min(date, max(map(maturity, loans)))
    times = {maturity(loan) for loan in loans} | {due for loan in loans for due, _ in account(loan, schedules)}
    return [*sorted({round(time, 11) for time in times if time < until - SLACK}), until]


def by_obligor(loans):
    return [[loan for loan in loans if loan["obligor_id"] == name] for name in sorted({x["obligor_id"] for x in loans})]


def random_loans(seed, curves, most_loans=3):
    """An obligor for each of the `curves` (its model's columns), with loans of every kind; and their schedules."""
    stream, loans, schedules = np.random.default_rng(seed), [], []
    for number, curve in enumerate(curves):
        for loan_id in map(str, range(stream.integers(1, most_loans + 1))):
            ids = {"obligor_id": f"n{number:03}", "loan_id": loan_id}
            loan = ids | curve | {"exposure": round(stream.lognormal(5), 2), "lgd": stream.choice([0.25, 0.45, 0.7])}
            loan["amortisation"] = stream.choice(["bullet", "linear", "annuity", "annuity"])
            loan["payments_per_year"] = int(stream.choice([1, 2, 3, 4, 6, 12]))
            loan["interest_rate"] = stream.choice([-0.03, 0, 0.06, 0.2])
            if stream.random() < 0.5:
                loan["maturity"] = stream.choice([0.4, 1, 2.5, 3, 3.7])
            else:
                opening = datetime.date(int(stream.integers(2026, 2031)), int(stream.integers(3, 13)), 1)
                loan["maturity_date"] = opening - datetime.timedelta(int(stream.choice([1, 2, 17])))
            if stream.random() < 0.3:
                loan |= {"undrawn": 50.0, "ccf": 0.75}
            if stream.random() < 0.2:
                times = [-1, *np.round(stream.uniform(0, min(maturity(loan), 3), 3), 5)]
                schedules += [ids | {"time": time, "exposure": round(stream.lognormal(5), 2)} for time in times]
            loans.append(loan)
    return loans, schedules
