"""What the words of a header say: a unit, a tenor, a currency, or which column it is likely to be."""

import json
import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

from riskbatch.reading.currency_codes import CODES, SIGNS, SURE_CODES

_TENOR = re.compile(r"(?<![\d.])(\d{1,2})[ _-]?([ym])(?:r|rs|ears?|onths?)?(?![a-z])")
_UNIT_WORDS = {
    "percent": r"%|pct|pcnt|prct|perc|per[ _-]?cent(?:ages?|s)?|pro[cz]ent|pourcent(?:age)?|porcentaje",
    "bp": r"bps?|bips|b\.p\.?|basis[ _-]?(?:points?|pts?|punkte)",
    "months": r"months?|mn?ths?|mos|monaten?|mois|meses",
    "days": r"days|tagen?|jours",
    "years": r"years?|yrs?",
}
_SHORT_UNIT_WORDS = {"percent": r"pc|p\.c\.", "months": r"mo?|mon", "days": r"d|day", "years": r"y"}
"""These are units only at the end of a header."""
_MONEY = "|".join(map(re.escape, (text.lower() for text in (*SIGNS, *CODES))))
_ENDINGS = {unit: "|".join(filter(None, (words, _SHORT_UNIT_WORDS.get(unit)))) for unit, words in _UNIT_WORDS.items()}
_UNIT_ENDING = re.compile(
    r"(?:[ _,/(\[-]+(?:(?:in|en|as)[ _])?|(?=%))(?:{})[)\].]*$".format(
        "|".join(f"(?P<{unit}>{words})" for unit, words in (_ENDINGS | {"money": _MONEY}).items())
    )
)
_UNIT_ANYWHERE = re.compile(
    "(?P<sign>%)|(?<![a-z])(?:pd|lgd|ccf)?(?:{})(?![a-z])".format(
        "|".join(f"(?P<{unit}>{words})" for unit, words in _UNIT_WORDS.items() if unit != "years")
    )
)
_QUANTITY = re.compile(rf"\d[ _-]?(?:%|percent\b|bps?\b|{_ENDINGS['months']}|{_ENDINGS['days']})(?![a-z])")
NUMBER = re.compile(r"-?[\d.,]*\d[\d.,]*")

_PARTY = r"issuer|customer|client|obligor|counterpart(y|ie)|borrower|debtor|company"
_HINTS = {
    "obligor_id": rf"\bid$|^id|name|ticker|{_PARTY}|number|country",
    "party": rf"^(({_PARTY}|entity) ?(id|name|no|number|code|ref)?|name( of issuer)?|ticker)$",
    "loan_id": r"^(facility|loan|account|contract|deal|trade|agreement|security) ?(id|no|number|ref(erence)?|code)?$"
    r"|^(isin|cusip|sedol)\b",
    "portfolio_id": r"^(portfolio|book|fund|desk)( ?name)?$",
    "exposure": r"exposure|\bead|notional|outstanding|\bbal(ance)?\b|balance|amo?u?nt|\bamt|principal|nominal|commit"
    r"|\b(upb|due|owed|drawn|par|prncp|saldo|market value|face value)\b",
    "lgd": r"\blgd|severity",
    "pd": r"\bpd\b|prob.*def|def.*prob",
    "rating": r"rating|grade",
    "sector": r"sector|industry|business",
    "maturity_date": r"(?<!original )maturity(?! (bucket|band|type|adj))|\bexpir(y|ation)$"
    r"|\b(mat|end|expiry|expiration|last repayment) (date|dt)\b",
    "amortisation": r"amorti[sz](ation|ing)( (type|method|profile))?$|repayment (type|method|profile)|^repayment$",
    "payments_per_year": r"(payments?|instal+ments?) (per|a) year|(payment|instal+ment) freq|^frequency$",
    "amount": r"incurred|ultimate|amo?u?nt|\b(amt|paid|gross|cost|total)\b|^(claim|loss)( size)?$",
    "reserve_id": r"\b(lines?|lob|class|branch|peril|product|reserve id)\b",
    "fx_rate": r"\b(rate|fx)\b",
    "cds_coupon": r"coupon|running",
    "segment": r"^(country( of risk| code)?|region|industry|sector|(business )?(unit|line|segment)|division|product)$",
    "interest_rate": r"^(current )?(int(erest)? rate|coupon)",
    "undrawn": r"undrawn|undisbursed|unused|unfunded|unutili[sz]ed",
    "ccf": r"\bccf\b|conversion factor",
    "currency": r"\b(currency|ccy|curr?|crncy|w[aä]e?hrung|devise|moneda|valuta|divisa|moeda|denomination)\b",
}
_NO_AMOUNT = (
    r"\b(class|type|id|date|currency|ccy|flag|code|model|method"
    r"|category|status|name|band|rate|days|weight|share|ratio|rank|bucket|group|segment)\b"
)
_NEVER = {
    "exposure": rf"{_NO_AMOUNT}|{_HINTS['undrawn']}",
    "amount": _NO_AMOUNT,
    "currency": r"collateral|guarant|reporting|income|rating|\b(rate|fx|in)\b",
}
_CURRENT = r"current|\bcurr?\b|outstanding|closing|ending|remaining|unpaid|\b(due|owed|drawn|upb|out)\b"
_NOT_CURRENT = (
    r"\borig|initial|opening|beginning|prior|previous|approved|commit|limit|\bdisbursed|repaid|cancel|past|interest"
)


@lru_cache(maxsize=4096)
def folded(text: str) -> str:
    """The text in lower case, with one form of each character and single spaces, for comparing names."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def quoted(text: str) -> str:
    """The text as a string of TOML, for advice that can be pasted into a job."""
    return json.dumps(text, ensure_ascii=not text.isprintable()).replace("\x7f", r"\u007f")


def _parted(header: str) -> str:
    """Folded, with a space where `PdPct` or `PDPct` starts a word."""
    return folded(re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", header))


def words_of(header: str) -> str:
    """The header's words and numbers in lower case, with single spaces between them."""
    return " ".join(re.findall(r"[^\W\d_]+|\d+", _parted(header)))


def unit_ending(header: str) -> tuple[str, str] | None:
    """What stands before the unit that ends a header, and that unit; "money" for any currency."""
    text = _parted(header)
    match = _UNIT_ENDING.search(text)
    return None if match is None else (text[: match.start()], str(match.lastgroup))


def stated_unit(header: str) -> str | None:
    """The unit that a header such as `PD (%)` or `Months to maturity` names."""
    # In `99.9% LGD` and `12 month PD` the number makes it a level or a horizon.
    text = _QUANTITY.sub("", _parted(header))
    match = _UNIT_ENDING.search(text) or _UNIT_ANYWHERE.search(text)
    return None if match is None else ("percent" if match.lastgroup == "sign" else match.lastgroup)


def lone_unit(cell: str) -> str | None:
    """The unit that a cell such as `%` or `(in months)` consists of."""
    ending = unit_ending(f"_ {cell}") if len(cell) < 30 else None
    return ending[1] if ending and not ending[0] and ending[1] != "money" else None


def stated_tenor(header: str) -> str | None:
    """The tenor that a header such as `5Y PD` names, spelt as our columns end."""
    match = _TENOR.search(folded(header))
    if match is None:
        return None
    count = int(match[1])
    return f"{count // 12}y" if match[2] == "m" and count % 12 == 0 else f"{count}{match[2]}"


def stated_currency(text: str) -> str | None:
    """The one currency, as its code or sign, that a header, a title or a file's name gives."""
    found = {word.upper() for word in words_of(text).split() if word.upper() in SURE_CODES}
    found |= {code for code in re.findall(r"[(\[](?:in )?([A-Z]{3})\b", text) if code in CODES}
    found = found or {sign for sign in "$€£¥" if sign in text}
    return found.pop() if len(found) == 1 else None


def likely_headers(name: str, headers: Sequence[str]) -> list[str]:
    """The headers whose words suggest one of our columns, the likeliest first."""
    spelt = {header: words_of(header) for header in headers}
    found = [h for h in spelt if re.search(_HINTS.get(name, "$^"), spelt[h]) and spelt[h]]
    found = [header for header in found if name not in _NEVER or not re.search(_NEVER[name], spelt[header])]
    if name == "exposure":
        found.sort(key=lambda h: (bool(re.search(_NOT_CURRENT, spelt[h])), not re.search(_CURRENT, spelt[h])))
    elif name == "amount":
        found.sort(key=lambda h: (bool(re.search(r"\b(paid|net)\b", spelt[h])), "incurred" not in spelt[h]))
    return found


def rivals_of_exposure(read: str, others: Sequence[str]) -> list[str]:
    """The headers that hold a name of the exposure too; beside a notional, also those of a balance."""
    names = r"\b(ead|exposure|notional)\b" + r"|outstanding|balance" * ("notional" in words_of(read))
    return [
        header
        for header in likely_headers("exposure", others)
        if re.search(names, words_of(header))
        and not re.search(_NOT_CURRENT, words_of(header))
        and stated_unit(header) in (None, "money")
    ]
