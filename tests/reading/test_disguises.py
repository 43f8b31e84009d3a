"""One book in random mixtures of the ways in which tapes are written."""

import csv
import io
import random
from dataclasses import dataclass, field
from datetime import date, timedelta

import pytest

from tests.reading.jobs import DATED, advice, outcome

REST = DATED + "[horizon]\nyears = 5"
FIGURES = ("exposure", "expected_loss", "loss_std")
SEEDS = range(40)


@dataclass
class Tape:
    """Rows by our names, with what the disguises have done. `causes` are words of the messages that they may earn."""

    rows: list
    headers: dict = field(default_factory=dict)
    above: dict = field(default_factory=dict)
    below: list = field(default_factory=list)
    keys: list = field(default_factory=list)
    causes: list = field(default_factory=list)
    separator: str = ","

    def change(self, name, how):
        for row in self.rows:
            row[name] = how(row[name])

    def text(self):
        names, stream = list(self.rows[0]), io.StringIO()
        lines = [self.above] * bool(self.above) + [{name: self.headers.get(name, name) for name in names}]
        cells = ([self._cell(row.get(name, "")) for name in names] for row in (*lines, *self.rows, *self.below))
        csv.writer(stream, delimiter=self.separator).writerows(cells)
        return stream.getvalue()

    def _cell(self, cell):
        return f"{cell:.12g}".replace(".", "," if self.separator == ";" else ".") if isinstance(cell, float) else cell


def book(rng):
    grain = rng.choice([0.01, 250_000.0])
    names = rng.sample(["Ash", "Total Produce", "Elm", "Sum Hing", "Oak", "Fir", "Yew", "Lime"], rng.randint(4, 8))
    return Tape(
        [
            {
                "obligor_id": name,
                "exposure": round(rng.randint(1, int(2e6 / grain)) * grain, 2),
                "lgd": rng.choice([0.25, 0.45, 0.6]),
                "pd": rng.randint(5, 300) / 10_000,
                "maturity_date": date(2027, 1, 1) + timedelta(rng.randint(0, 1400)),
            }
            for name in names
        ]
    )


def in_other_units(tape, rng):
    for name in rng.sample(["pd", "lgd"], rng.randint(1, 2)):
        factor, words = rng.choice([(100, ["%", "perc", "in percent", "Pct"]), (10_000, ["bps", "basis points"])])
        tape.change(name, lambda value, factor=factor: value * factor)
        if rng.random() < 0.3:
            tape.above[name] = rng.choice(words)
        else:
            tape.headers[name] = rng.choice(["{} ({})", "{}_{}"]).format(name.upper(), rng.choice(words))
    tape.causes.append("units")


def with_spelt_dates(tape, rng):
    spelling = rng.choice(["%d/%m/%Y", "%d.%m.%Y", "%b %d, %Y", "%Y%m%d", "%d-%b-%y"])
    tape.change("maturity_date", lambda day: day.strftime(spelling))
    tape.headers["maturity_date"] = rng.choice(["Maturity", "Maturity Date"])
    tape.causes.append("date_format")


def with_a_notional(tape, rng):
    tape.headers["exposure"] = f"EAD ({rng.choice(['SEK', 'EUR', 'ZAR'])})"
    tape.rows = [{"Notional": 20 * row["exposure"], **row} for row in tape.rows]
    tape.causes.append("EAD (")


def with_closed_loans(tape, rng):
    closed = tape.rows[0] | {"obligor_id": "Gone", "exposure": 777_777.0, "pd": "", "Status": "Charged Off"}
    tape.rows = [row | {"Status": "Current"} for row in tape.rows]
    tape.rows.insert(rng.randint(1, len(tape.rows)), closed)
    tape.keys.append(rng.choice(['keep.Status = ["current"]', 'drop.Status = ["charged off"]']))


def with_an_overpaid_loan(tape, rng):
    first = tape.rows[0]
    tape.rows.insert(1, first | {"obligor_id": "Overpaid", "exposure": rng.choice([-35.2, -4e-10])})
    tape.causes.append("negative")


def with_a_total(tape, rng):
    counted = rng.choice([tape.rows, tape.rows, tape.rows[-3:]])  # A filter may hide some.
    total = {"obligor_id": rng.choice(["Total", "Grand Total", "TOTAL (EUR)"])}
    total["exposure"] = sum(row["exposure"] for row in counted)
    if rng.random() < 0.5:
        total |= {name: tape.rows[0][name] for name in ("lgd", "pd")}
    tape.below.append(total)
    if rng.random() < 0.4:
        tape.below.append(tape.rows[0] | {"obligor_id": "of which secured"})
    tape.causes.append("total")


def with_a_footnote(tape, rng):
    tape.below += [{}, {next(iter(tape.rows[0])): "Source: the ledger, as of June. " * rng.choice([1, 60])}]


def with_decimal_commas(tape, _):
    tape.separator = ";"


DISGUISES = (
    in_other_units,
    with_spelt_dates,
    with_a_notional,
    with_closed_loans,
    with_an_overpaid_loan,
    with_a_total,
    with_a_footnote,
    with_decimal_commas,
)


def disguised(folder, seed):
    """The clean book's figures, and the book in disguise. A firm called Total may itself earn a question."""
    rng = random.Random(seed)
    tape = book(rng)
    clean = outcome(folder, tape.text(), f"keep_rows = {list(range(2, 12))}", REST)
    for disguise in DISGUISES:
        if rng.random() < 0.45:
            disguise(tape, rng)
    tape.causes += ["total"] * any(row["obligor_id"].startswith(("Total", "Sum")) for row in tape.rows)
    return {name: clean.figures[name] for name in FIGURES}, tape


@pytest.mark.parametrize("seed", SEEDS)
def test_a_disguise_gives_the_clean_figures_or_names_its_cause(tmp_path, seed):
    figures, tape = disguised(tmp_path, seed)
    result = outcome(tmp_path, tape.text(), "\n".join(tape.keys), REST)
    if result.errors:
        assert any(cause in error for cause in tape.causes for error in result.errors), result.said
    else:
        assert result.near(**figures) or "reads like a total" in result.said, result.said


@pytest.mark.parametrize("seed", SEEDS)
def test_pasted_advice_is_accepted_and_leads_to_the_clean_figures(tmp_path, seed):
    figures, tape = disguised(tmp_path, seed)
    keys = list(tape.keys)
    for _ in range(5):
        result = outcome(tmp_path, tape.text(), "\n".join(keys), REST)
        messages = [text for text in result.errors + result.warnings if advice(text)]
        assert "TOML" not in result.said and "inputs.obligors" not in result.said
        if not messages:
            break
        # The user knows which rows are firms, and that the day comes first.
        keys += [advice(text)[-1 if "'Total P" in text or "'Sum H" in text else 0] for text in messages]
    assert result.near(**figures), (keys, result.said)
