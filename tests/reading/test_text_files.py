import csv
import gzip
import io
import random
import unicodedata

import pytest

from riskbatch.dependence.sectors import FACTORS
from riskbatch.models.market.transitions import TRANSITIONS
from tests.reading.tapes import BOOK, CSV, ROWS, errors, read, read_text, sound, warned

HEADER, BODY = CSV.split("\n", 1)
EUROPEAN = CSV.replace(",", ";").replace(".", ",")
FORMS = {
    "mark": "\ufeff" + CSV,
    "utf-16": CSV.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-be"),
    "gzip": gzip.compress(EUROPEAN.encode()),
    "crlf and a dos end": CSV.replace("\n", "\r\n") + "\x1a",
    "cr": CSV.replace("\n", "\r"),
    "no last line end": CSV.rstrip(),
    "decomposed accents": unicodedata.normalize("NFD", CSV),
    "no-break space": CSV.replace(" AG", "\u00a0AG"),
    "ids guarded for Excel": CSV.replace("\n007", '\n="007"'),
    "bars": CSV.replace(",", "|"),
    "semicolons with points": CSV.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1250000", "1.250.000").replace("2750,0", "2.750"),
    "thousands spaces": EUROPEAN.replace("1250000", "1\u00a0250\u00a0000").replace("830000", "830 000"),
    "thousands commas": CSV.replace("1250000.5", '"1,250,000.5"').replace("2750.0", '"2,750"'),
    "apostrophes and lakhs": CSV.replace("1250000.5", '"12,50,000.5"').replace("830000", "830'000"),
    "currency": CSV.replace("1250000.5", '"$1,250,000.50"').replace("2750.0", "$ 2750"),
    "percent and bp": CSV.replace("0.015", "1.5%")
    .replace("0.007", "0.7 %")
    .replace("0.0325", "325bp")
    .replace("0.011", "110 BPS"),
    "excel's hint": "sep=;\n" + EUROPEAN,
    "spaces": CSV.replace(",", " , "),
    "title": 'Loan book, as "final\n\n'.replace('"', "") + CSV,
    "padded title": "Loan book;;;\nPortfolio ID:;7;;\n;;;\n" + EUROPEAN,
    "groups above the header": "Obligor,Exposure,Risk,\n" + CSV,
    "empty rows": CSV.replace("c3", "\n,,,\n   \nc3") + "\n\n",
    "separator after each row": CSV.replace("\n", ",\n"),
    "separator after the data only": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "separator after the header only": HEADER + ",\n" + BODY,
    "header words": " Obligor ID ,EXPOSURE,Lgd,PD\n" + BODY,
    "aliases": "Counterparty,EAD (EUR),LossGivenDefault,Probability of default\n" + BODY,
    "notional": "ObligorId,Notional,lgd,pd\n" + BODY,
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_file(tmp_path, form):
    result = read_text(tmp_path, FORMS[form])
    assert (sound(result), warned(result)) == (BOOK, "")


@pytest.mark.parametrize("name", ["a.TSV", "a.txt", "a.csv.gz", "part-0000"])
def test_the_ending_does_not_matter(tmp_path, name):
    assert sound(read_text(tmp_path, gzip.compress(CSV.replace(",", "\t").encode()), name)) == BOOK


def test_random_dialects_give_the_clean_book(tmp_path):
    rng = random.Random(5)
    for _ in range(60):
        mark, grouper = rng.choice([(".", ","), (".", ""), (",", "."), (",", " "), (",", ""), (".", "'")])
        spelling = str.maketrans({",": grouper, ".": mark})
        rows = [[f"{cell:,}".translate(spelling) if isinstance(cell, float) else cell for cell in r] for r in ROWS]
        text = io.StringIO()
        dialect = {"delimiter": rng.choice(",;\t|"), "quoting": rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL])}
        csv.writer(text, **dialect).writerows([["Book; March, final"], []][: rng.randrange(3)] + rows)
        data = text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]))
        assert sound(read_text(tmp_path, data)) == BOOK


def test_code_pages(tmp_path):
    western = read_text(tmp_path, CSV.encode("cp1252"))
    assert sound(western) == BOOK and "gives 'Müller AG'" in warned(western)
    assert not warned(read_text(tmp_path, CSV.encode("cp1252"), encoding="cp1252"))
    assert not warned(read_text(tmp_path, "obligor_id,exposure,Straße\na,1,Süd\n".encode("cp1252")))
    russian = CSV.replace("Müller AG", "Газпром")
    assert "row 3: is not UTF-8 text" in errors(read_text(tmp_path, russian.encode("cp1251")))
    assert sound(read_text(tmp_path, russian.encode("cp1251"), encoding="cp1251"))["obligor_id"][1] == "Газпром"
    assert "is UTF-8, but the job says cp1251" in errors(read_text(tmp_path, russian, encoding="cp1251"))
    assert "row 6: is not UTF-8" in errors(read_text(tmp_path, CSV.encode() + "é,1,1,0\n".encode("cp1252")))


@pytest.mark.parametrize(
    ("text", "layout", "expected"),
    [
        ("obligor_id;exposure;pd\na;1.234;0,5\n", {}, 1234),
        ("obligor_id;exposure;pd\na;1.234;0.5\n", {}, 1.234),
        ("obligor_id;exposure;pd\na;1,234;0,5%\n", {}, 1.234),
        ("obligor_id;exposure;pd\na;1,234;0.5%\n", {}, 1234),
        ("obligor_id;exposure\na;1.234\nb;1.234.567\n", {}, 1234),
        ("obligor_id,exposure\na,1.234\n", {}, 1.234),
        ("obligor_id;exposure\na;1.234\n", {"decimal": ","}, 1234),
        ("obligor_id;exposure\na;1,234\n", {"decimal": ","}, 1.234),
        ('obligor_id,exposure\na,"1,234"\n', {"decimal": "."}, 1234),
        ("obligor_id;exposure\na;1.234\n" + "b;1\n" * 1500 + "c;7,5\n", {}, 1234),
    ],
    ids=range(10),
)
def test_the_decimal_mark_is_decided_for_the_file(tmp_path, text, layout, expected):
    assert sound(read_text(tmp_path, text, **layout))["exposure"][0] == expected


@pytest.mark.parametrize(
    ("text", "layout", "message"),
    [
        ("obligor_id;exposure\na;1.234\n", {}, "row 2, column exposure, value '1.234': may be a decimal or thousands"),
        ('obligor_id,exposure\na,"1,234"\n', {}, 'decimal = ","'),
        ("obligor_id;exposure;pd\na;1,5;0.5\n", {}, "but '0.5' in row 2, column pd, only with a decimal point"),
        ("obligor_id;exposure\na;0.5\n", {"decimal": ","}, "value '0.5': must be a number, such as 0,015"),
        ("obligor_id;exposure\na;12,34,5\n", {}, "must be a number"),
        ("obligor_id,exposure,pd\na,1,000,\nb,2,\nc,3,\n", {}, "row 2: has 4 cells where the header has 3"),
        ("obligor_id,exposure\na,1,\nb,2,000\nc,3,\n", {}, "row 3: has 3 cells where the header has 2"),
        (CSV + "e5,12", {"defaults": {"lgd": 1, "pd": 0}}, "row 6: has 2 cells where the header has 4"),
        ('obligor_id,note,exposure\na,"big,1\nb,small",2\n', {}, "row 2: a double quote is never closed"),
        (HEADER + "\n,EUR,%,%\n" + BODY, {}, "set skip_rows = [2]"),
        (CSV + "Prepared by us\n", {}, "set skip_rows = [6]"),
        ("obligor_id,exposure\na,1\n\n" + CSV, {}, "row 4: has 4 cells"),
        (CSV.replace("2750.0", "-"), {"defaults": {"exposure": 5}}, "value '-': may mean 0 or unknown"),
        (CSV.replace("2750.0", "#N/A"), {"defaults": {"exposure": 5}}, "value '#N/A': must be a number"),
        (CSV.replace("2750.0", "5%"), {}, "value '5%': cannot be in %"),
        (CSV.replace("0.015", "$1"), {}, "value '$1': cannot be in $"),
        (CSV.replace("2750.0", "$5").replace("4100.25", "€5"), {}, "mixes $ and EUR"),
        (CSV.replace("0.015", "1.5%"), {"units": {"pd": "bp"}}, "is in %, but the job's unit for it is bp"),
        ("obligor_id,exposure,pd\na,1,1.5%\nb,1,0.5\n", {}, "row 3, id 'b', column pd, value '0.5': has no unit"),
        ("obligor_id,exposure,PD (%)\na,1,0.5\n", {}, 'says percent; set units = { pd = "percent" }'),
        ("obligor_id,exposure,Maturity in days\na,1,50\n", {}, 'units = { maturity = "days" }'),
        ("obligor_id,EAD,Notional\na,1,2\n", {}, "could be read from 'EAD' or 'Notional'"),
        ("obligor_id,exposure,pd,PD\na,1,0,0\n", {}, "could be read from 'pd' or 'PD'"),
        (CSV.replace("c3", "1.23457E+11"), {}, "has lost digits"),
        (gzip.compress(CSV.encode())[:-9], {}, "cannot be read as text"),
        (b"PK\x03\x04", {}, "is a zip archive or workbook, not text"),
    ],
    ids=range(26),
)
def test_what_is_ambiguous_is_refused_with_its_mend(tmp_path, text, layout, message):
    assert message in errors(read_text(tmp_path, text, **layout))


@pytest.mark.parametrize(
    ("text", "layout", "expected"),
    [
        ("pd\n1.5%\n0.7", {"units": {"pd": "percent"}}, {"pd": [0.015, 0.007]}),
        ("pd\n1.5%\n0.5", {"units": {"pd": "decimal"}}, {"pd": [0.015, 0.5]}),
        ("PD %\n1.5%\n0", {}, {"pd": [0.015, 0]}),
        ("Maturity (days)\n365\n730", {"units": {"maturity": "days"}}, {"maturity": [1, 2]}),
        ("maturity\n18\nn/a", {"units": {"maturity": "months"}}, {"maturity": [1.5, None]}),
        ("lgd\nN/A\n0.2", {"defaults": {"lgd": 0.45}}, {"lgd": [0.45, 0.2]}),
        ("lgd\n-\n0.2", {"missing": ["-"], "defaults": {"lgd": 0}}, {"lgd": [0, 0.2]}),
        ("sector\nNA\n-", {}, {"sector": ["NA", "-"]}),
        ("CDS spread 5Y (bp)\n120\n7", {"units": {"cds_spread_5y": "bp"}}, {"cds_spread_5y": [0.012, 0.0007]}),
        ("PD 6M\n0.1\n0.2", {}, {"pd_6m": [0.1, 0.2]}),
        ("PD (5y)\n0.1\n0.2", {}, {"pd_5y": [0.1, 0.2]}),
        ("EAD %\n10\n90", {}, {}),
        ("Maturity\n2030-01-01\n2031-01-01", {"ignore": ["maturity"]}, {}),
        (
            " Risk  Grade\nccc +\nB",
            {"columns": {"rating": "risk grade"}, "labels": {"rating": {"CCC+": "C"}}},
            {"rating": ["C", "B"]},
        ),
    ],
    ids=range(14),
)
def test_a_further_column(tmp_path, text, layout, expected):
    lines = zip(["obligor_id,exposure", "a,1", "b,1"], text.split("\n"), strict=True)
    result = read_text(tmp_path, "\n".join(map(",".join, lines)), **layout)
    assert (sound(result), warned(result)) == ({"obligor_id": ["a", "b"], "exposure": [1, 1]} | expected, "")


@pytest.mark.parametrize(
    ("text", "layout", "message"),
    [
        ("obligor_id,exposure,maturity\na,1,365\n", {}, "is read as years, and reaches 365"),
        ("obligor_id,exposure,EAD\na,1,2\n", {}, "column EAD: is ignored, as the file also has 'exposure'"),
        ("obligor_id,exposure,PD TTC\na,1,0.1\n", {"defaults": {"pd": 0.01}}, "is ignored, but looks like 'pd'"),
        ("obligor_id,exposure,pd\na,1,1.5%\nb,1,0.02\n", {}, "value '0.02': has no unit"),
        ("Figures in %\nobligor_id,exposure,pd\na,1,0.5\n", {}, "the title says percent"),
        ("portfolio_id,obligor_id,exposure\nRetail,a,1\nRETAIL,b,1\n", {}, "has both 'Retail' and 'RETAIL'"),
        (CSV, {"skip_rows": [3]}, "row 3, value '830000.0': holds an amount, and is left out"),
    ],
    ids=range(7),
)
def test_what_is_probably_right_is_read_with_a_warning(tmp_path, text, layout, message):
    result = read_text(tmp_path, text, **layout)
    assert sound(result) and message in warned(result)


def test_an_empty_part_is_mentioned(tmp_path):
    (tmp_path / "part-1.csv").write_text(CSV, encoding="utf-8")
    (tmp_path / "part-2.csv").touch()
    result = read(tmp_path, defaults={"lgd": 1}, drop={"obligor_id": ["x"]})
    assert sound(result) == BOOK and "part-2.csv: is empty" in warned(result)


def test_options_that_place_the_table(tmp_path):
    text = "obligor_id,exposure\nsummary,1\n" + HEADER + "\n,EUR,%,%\n" + BODY + "Source: our ledger\n"
    result = read_text(tmp_path, text, header_row=3, skip_rows=[4, 9])
    assert sound(result) == BOOK
    assert result[1].log.record()["skipped"] == {"above the header": 2, "in skip_rows": 2}
    assert sound(read_text(tmp_path, "exposure\n1,5\n\n2\n", row_ids=True)) == {
        "exposure": [1.5, 2],
        "obligor_id": ["a.csv:2", "a.csv:4"],
    }


def test_a_matrix_with_a_title_and_decimal_commas(tmp_path):
    text = "One year;;;\n; A ;D;\nA;99,5%;0,5%;\nD;0;100%;\n"
    assert sound(read_text(tmp_path, text, schema=TRANSITIONS)) == {
        "label": ["A", "D"],
        "A": [0.995, 0],
        "D": [0.005, 1],
    }
    assert "heads more than one" in errors(read_text(tmp_path, ",A,A \nA,1,0\n", schema=TRANSITIONS))


def test_one_triangle_of_correlations_is_enough(tmp_path):
    table = sound(read_text(tmp_path, ",x,y\nx,-,\ny,0.3,1\n", schema=FACTORS))
    assert (table["x"], table["y"]) == ([1, 0.3], [0.3, 1])
