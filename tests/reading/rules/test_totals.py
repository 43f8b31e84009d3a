import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import riskbatch
from riskbatch.insurance.workload import INSURANCE
from riskbatch.reading.formats import decode
from tests.reading.tapes import BOOK, CSV, TOTAL, errors, read, read_text, sound, warned

DEFAULTS = {"lgd": 0.5, "pd": 0.5}
HEADER, BODY = CSV.split("\n", 1)


def with_subtotals(first, second, last):
    return CSV.replace("c3", f"{first},2080000.5,,\n\nc3") + f"{second},6850.25,,\n{last},{TOTAL},,\n"


@pytest.mark.parametrize(
    "text",
    [
        CSV + f"Total,{TOTAL},,\n",
        CSV + f"TOTAL:,{TOTAL},0.44,0.012\n",
        CSV + f"Grand total,{TOTAL}\n",
        CSV + "Total (4 obligors),2086851,n/a,-\n",
        CSV + f",{TOTAL},,\n",
        CSV + f",{TOTAL},1.783,0.0655\n",
        CSV + f"Whole book,{TOTAL},,\n",
        f"{HEADER}\nTotal,{TOTAL},0.44,0.012\n{BODY}",
        with_subtotals("Subtotal", "Subtotal", "Total"),
        with_subtotals("North Total", "Total South", "Gesamtsumme"),
        with_subtotals("", "", ""),
        with_subtotals("Africa", "Asia", "World"),
    ],
    ids=range(12),
)
def test_a_total_is_never_an_obligor_even_where_defaults_would_complete_it(tmp_path, text):
    result = read_text(tmp_path, text, defaults=DEFAULTS)
    assert sound(result) == BOOK
    assert "is a totals row, and is left out" in warned(result) and "do not add up" not in warned(result)
    assert result[1].log.record()["totals"] == {"exposure": TOTAL}


def test_subtotals_that_look_like_any_other_row(tmp_path):
    message = errors(read_text(tmp_path, with_subtotals("Africa", "Asia", "World").replace(",,", ",0.4,0.01")))
    assert [f"skip_rows = [{row}]" in message for row in range(2, 10)] == [row in (4, 8, 9) for row in range(2, 10)]


def test_a_total_that_does_not_add_up_says_so(tmp_path):
    result = read_text(tmp_path, CSV + "Total,3000000,,\n", defaults=DEFAULTS)
    assert sound(result) == BOOK and "do not add up" in warned(result)


def test_a_label_in_a_column_that_is_not_read(tmp_path):
    result = read_text(tmp_path, "Region,exposure\nx,1\ny,2\nTotal,3\n", row_ids=True)
    assert sound(result)["exposure"] == [1, 2]


@pytest.mark.parametrize(
    "text",
    [
        CSV + "Total,5000,0.4,0.01\n",
        CSV + f"Total S.A.,{TOTAL + 0.25 - 851},0.4,0.01\n",
        CSV + "TotalEnergies,9000000,0.4,0.01\nTotal Gabon,500000000,0.4,0.01\n",
        HEADER + "\na,8,1,0\nb,8,1,0\nTOTAL,8,1,0\nc,8,1,0\n",
        HEADER + "\na,8,1,0\nTOTAL,8,1,0\nc,8,1,0\n",
        HEADER + "\na,1,1,0\nb,2,1,0\nc,3,1,0\nd,6,1,0\n",
    ],
    ids=range(6),
)
def test_an_obligor_is_never_a_total(tmp_path, text):
    result = read_text(tmp_path, text)
    assert (len(sound(result)["exposure"]), warned(result)) == (text.count("\n") - 1, "")


@pytest.mark.parametrize(
    "row", ["Total,2000000,0.4,0.01", f"Book,{TOTAL},0.4,0.01", "Total Gabon,7,,", "Average,5,0.4,0.01"]
)
def test_a_row_that_might_be_either_is_for_the_user_to_settle(tmp_path, row):
    text = CSV + row + "\n"
    assert "set skip_rows = [6] or keep_rows = [6]" in errors(read_text(tmp_path, text))
    assert sound(read_text(tmp_path, text, skip_rows=[6])) == BOOK
    assert len(sound(read_text(tmp_path, text, keep_rows=[6]))["exposure"]) == 5


@pytest.mark.parametrize("at", [2, 4])
def test_a_total_that_was_converted_to_parquet(tmp_path, at):
    total = {"obligor_id": "Total", "exposure": sum(BOOK["exposure"][:at])}
    columns = {name: [*cells[:at], total.get(name), *cells[at:]] for name, cells in BOOK.items()}
    pq.write_table(pa.table(columns), tmp_path / "a.parquet")
    assert sound(read(tmp_path / "a.parquet", defaults=DEFAULTS)) == BOOK


def test_claims_may_belong_to_a_reserve_called_total(tmp_path):
    [claims] = [table for table in INSURANCE.side_tables if table.name == "claims"]
    assert sound(read_text(tmp_path, "reserve_id,amount\nTotal,1\nTotal,2\nTotal,3\n", schema=claims))["amount"] == [
        1,
        2,
        3,
    ]
    assert sound(read_text(tmp_path, "reserve_id,amount\nfire,1\nfire,2\nTotal,3\n", schema=claims))["amount"] == [1, 2]


def complete(amounts, **ids):
    return HEADER + "".join(f"\n{ids.get(f'n{at}', f'n{at}')},{amount},0.4,0.01" for at, amount in enumerate(amounts))


@pytest.mark.parametrize(
    ("amounts", "rows"),
    [
        ([250e3, 400e3, 150e3, 800e3, 100e3, 900e3, 50e3, 1050e3], [5, 9]),
        ([100, 200, 300, 50, 650, 150, 700, 850, 1500], [6, 9, 10]),
        ([801234.5, 250000, 401234.5, 150000, 1051111, 101111, 900000, 50000], [2, 6]),
        ([25011.44, 40112.33, 15033.44, 80157.22], [5]),
    ],
)
def test_unlabelled_sums_warn_when_round_rounded_or_above_their_rows(tmp_path, amounts, rows):
    result = read_text(tmp_path, complete(amounts))
    assert sound(result)["exposure"] == amounts and f"skip_rows = {rows}" in warned(result)
    assert not warned(read_text(tmp_path, complete(amounts), keep_rows=rows))


def test_round_amounts_seldom_warn(tmp_path):
    tapes = np.random.default_rng(0).integers(1, [[5], [40]] * 20, (40, 50)) * 250_000
    assert not any(warned(read_text(tmp_path, complete(amounts))) for amounts in tapes)


@pytest.mark.parametrize("name", ["Total Gabon", "TOTAL", ""])
def test_a_complete_row_that_adds_up_by_accident_is_not_dropped(tmp_path, name):
    assert "keep_rows = [4]" in errors(read_text(tmp_path, complete([5e6, 5e6, 1e7, 5e6], n2=name)))


@pytest.mark.parametrize("name", ["Subtotal", "Total portfolio"])
def test_no_firm_is_called_subtotal(tmp_path, name):
    assert "skip_rows = [4]" in errors(read_text(tmp_path, complete([25, 40, 30, 7], n2=name)))


def test_complete_totals_in_parquet(tmp_path):
    def saved(ids, amounts):
        pq.write_table(pa.table({"obligor_id": ids, "exposure": amounts}), tmp_path / "a.parquet")
        return read(tmp_path / "a.parquet")

    assert sound(saved(["a", "b", "Subtotal", "c"], [1.0, 2.0, 3.0, 4.0]))["exposure"] == [1, 2, 4]
    assert "skip_rows = [3]" in warned(saved(["a", "b", "Book"], [1234.5, 11.1, 1245.6]))


def long_tape(label, **cells):
    amounts = np.random.default_rng(0).integers(1, 4, 3000) * 1.0
    book = {"obligor_id": [f"n{at}" for at in range(3000)], "exposure": amounts, "pd": [0.01] * 3000}
    last = {"obligor_id": label, "exposure": amounts.sum(), **cells}
    return pa.table({name: [*own, last.get(name)] for name, own in book.items()})


def run_warnings(path, **layout):
    source = {"path": path, "defaults": DEFAULTS, **layout}
    job = {"inputs": {"obligors": source}, "dependence": {"copula": "independent"}, "method": {"name": "large_pool"}}
    return [text for entry in riskbatch.run(job).manifest["warnings"] for text in entry["examples"]]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("in_memory", [False, True])
@pytest.mark.parametrize(
    ("label", "cells", "words"),
    [("Total", {}, "is a totals row, and is left out"), ("Book", {"pd": 0.01}, "if it counts")],
)
def test_a_total_that_would_be_alone_in_the_last_piece(tmp_path, monkeypatch, in_memory, label, cells, words):
    monkeypatch.setattr(decode, "PIECE_ROWS", 1000)
    pq.write_table(table := long_tape(label, **cells), tmp_path / "a.parquet", row_group_size=1000)
    [warning] = run_warnings(table if in_memory else tmp_path / "a.parquet")
    assert "row 3001" in warning and warning.endswith(words)


@pytest.mark.filterwarnings("ignore")
def test_a_total_in_a_file_of_its_own(tmp_path):
    table = long_tape("Total")
    pq.write_table(table[:-1], tmp_path / "a.parquet")
    pq.write_table(table[-1:], tmp_path / "b.parquet")
    [warning] = run_warnings(tmp_path)
    assert "b.parquet, row 1: is counted, but equals the sum of all" in warning
    assert not run_warnings(tmp_path, keep_rows=[1])
