"""A file with tenors down and names across is refused with the way to turn it."""

import pytest

import riskbatch

QUOTES = ",east,west\n6M,40,100\n3 yr,51,89\n5Y,69,120\nRecovery,0.4,0.4\n"


def refusal(tmp_path, text, **keys):
    (tmp_path / "quotes.csv").write_text(text)
    obligors = {"path": str(tmp_path / "quotes.csv"), **keys}
    with pytest.raises(riskbatch.InputError) as raised:
        riskbatch.run({"inputs": {"obligors": obligors}, "dependence": {"copula": "independent"}})
    return str(raised.value)


@pytest.mark.parametrize("corner", ["Tenor", "", "obligor_id"])
@pytest.mark.parametrize("keys", [{}, {"defaults": {"exposure": 1.0}}], ids=["bare", "with exposure"])
def test_the_message_names_the_steps_and_the_headers(tmp_path, corner, keys):
    message = refusal(tmp_path, corner + QUOTES, **keys)
    assert message.count("has tenors down and names across") == 1
    assert "cds_spread_6m, cds_spread_3y, cds_spread_5y" in message


@pytest.mark.parametrize("text", ["name,spread\n3M,40\nACME,50\nBETA,60\n", "tenor,name,spread\n5Y,a,40\n5Y,b,50\n"])
def test_other_tables_are_not_taken_for_it(tmp_path, text):
    assert "tenors down" not in refusal(tmp_path, text)
