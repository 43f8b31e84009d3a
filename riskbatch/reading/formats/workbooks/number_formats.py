"""What a spreadsheet's number format says about a number: that it is a date, a percentage, an id or money."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

_LITERALS = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')
_SHOWN_TEXT = re.compile(r'[_*].|\[\$([^\]-]*)[^\]]*\]|\[[^\]]*\]|"([^"]*)"|\\(.)|(.)')
_APPENDED_UNIT = re.compile(r'(?i)["\\] ?(%|b\\?p)')
_ELAPSED = re.compile(r"(?i)\[(h+|m+|s+)\]")
_CODE = re.compile(r"[A-Z]{3}|(?i:kr|zł|kč|ft|s?fr|lei|лв|руб|р|rs|rp|rm|r|元|円)\.?")  # noqa: RUF001
_NOT_CODES = ("BPS", "PCT", "MIO", "MRD", "MLN", "BLN", "TSD", "YRS")
_LOCAL_DATE_IDS = (*range(27, 37), *range(50, 59), *range(71, 82))
"""Built-in formats that are dates in East Asian and Thai versions, and that no file spells out."""


class Display(NamedTuple):
    """How a number is shown."""

    is_date: bool = False
    is_percent: bool = False
    """Whether 0.015 is shown as 1.5%."""
    unit: str = ""
    """A sign that is only appended: `%`, `bp`, or ` days` for elapsed time."""
    digits: int = 0
    """The length to which zeros pad a whole number."""
    currency: str | None = None


def built_in_format(number: int) -> str:
    """The format that a workbook means by a number that it does not define."""
    from openpyxl.styles.numbers import BUILTIN_FORMATS

    return "yyyy-mm-dd" if number in _LOCAL_DATE_IDS else BUILTIN_FORMATS.get(number, "General")


@lru_cache(maxsize=1024)
def display_of(number_format: str) -> Display:
    """The meaning of a format in Excel's notation, such as `0.00%`, `00000` or `[$€-407] #,##0`."""
    first, bare = number_format.partition(";")[0], _LITERALS.sub("", number_format)
    if _ELAPSED.search(first):
        return Display(unit=" days")
    placeholders = re.sub(r"(?i)(?<=s)\.0+|general|standard", "", bare.partition(";")[0])
    if re.search("(?i)[dmyhs]", placeholders) and not re.search("[0#?]", placeholders):
        return Display(is_date=True)
    appended = _APPENDED_UNIT.search(first)
    shown = "".join("".join(parts) for parts in _SHOWN_TEXT.findall(re.sub("(?i)general", "0", first)))
    return Display(
        is_percent="%" in bare,
        unit=appended[1].replace("\\", "").lower() if appended else "",
        digits=len(number_format) if set(number_format) == {"0"} else 0,
        currency=currency_in(shown),
    )


def currency_in(shown: str) -> str | None:
    """The currency's sign or code in a number as it is shown, such as `€` in `1.000,50 €`; None if it has none."""
    for word in re.findall(r"[^\s\d#?.,()+\-'\u2019\u2212]+", shown):
        has_sign = any(unicodedata.category(letter) == "Sc" for letter in word)
        if has_sign or (_CODE.fullmatch(word) and word not in _NOT_CODES):
            return word
    return None
