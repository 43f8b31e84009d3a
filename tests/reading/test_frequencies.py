"""The number of payments a year, given as a word."""

from riskbatch.models.obligors import obligors_schema
from tests.reading.tapes import errors, read_text, sound


def with_frequencies(folder, *cells):
    rows = "".join(f"o{at},10,0.4,0.01,{cell}\n" for at, cell in enumerate(cells))
    return read_text(folder, "obligor_id,exposure,lgd,pd,payments_per_year\n" + rows, schema=obligors_schema())


def test_words_and_numbers_may_be_mixed(tmp_path):
    result = with_frequencies(tmp_path, "Monthly", "QUARTERLY", "Semi-Annual", "half yearly", "annually", "6", "")
    assert sound(result)["payments_per_year"] == [12, 4, 2, 2, 1, 6, None]


def test_a_word_with_two_meanings_is_refused(tmp_path):
    assert "'Bimonthly': must be a whole number, or monthly," in errors(with_frequencies(tmp_path, "4", "Bimonthly"))
