"""Dates as people write them. The order of day, month and year is the one that the whole column leaves."""

import calendar
import contextlib
import re
import unicodedata
from collections import Counter
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Flags
from riskbatch.reading.cast import WrongTypeError, cast_cells
from riskbatch.reading.numerals import NOT_AVAILABLE

DAY_NUMBERS = "excel"
"""The `date_format` of a spreadsheet's days since the end of 1899."""
_DAY_ZERO = date(1899, 12, 30)
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio januari janeiro",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz maerz mrz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_TIME = r"(?i)(?:T|,? +|:)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?$"
_FILLERS = re.compile(r"^(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?\b|(?<=\d)(?:st|nd|rd|th|er)\b")
_SPELLING = re.compile(r"[a-z\d ,./'\-年月日]+")
_WIDTHS = {8: {"ymd": (4, 2, 2), "dmy": (2, 2, 4), "mdy": (2, 2, 4)}, 6: dict.fromkeys(_ORDERS, (2, 2, 2))}
_FIRST_YEAR, _LAST_YEAR, _NO_END = 1900, 2199, 9999
_SHORT_YEARS = 69
"""Two digits below this are a year of our century, as for `strptime`. Others could be of either."""
_SAMPLE = 100

Readings = dict[str, date]
"""What one cell means in each order of day, month and year that it allows."""


class DateColumn(NamedTuple):
    """A column read as dates."""

    dates: pa.ChunkedArray
    notes: list[str]
    failures: list[tuple[Flags, str]]
    """The cells that are no dates, with the reason."""
    question: tuple[int, str] | None = None
    """The position of a cell that has two readings, and the reason."""


def is_date_format(spelling: str) -> bool:
    """Whether dates written in this `date_format` can be read back to the month."""
    with contextlib.suppress(ValueError, re.error):
        day = date(2031, 5, 31)
        return spelling == DAY_NUMBERS or _as_declared(day.strftime(spelling), spelling) == day
    return False


def holds_dates(cells: pa.ChunkedArray, spelling: str | None) -> bool:
    """Whether most of the first filled cells are dates, and could not be a number of years, months or days."""
    if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        return True
    try:
        texts = [text for text in _texts(cells.drop_null()[: 10 * _SAMPLE]).drop_null()[:_SAMPLE].to_pylist() if text]
    except WrongTypeError:
        return False
    if not texts:
        return cells.type == pa.string() and len(cells) > 10 * _SAMPLE and holds_dates(cells[10 * _SAMPLE :], spelling)
    dated = [text for text in texts if (spelling and _as_declared(text, spelling)) or _readings(text)]
    return 2 * sum(not re.fullmatch(r"\d{1,4}|\d+[.,]\d+", text) for text in dated) > len(texts)


def read_dates(cells: pa.ChunkedArray, spelling: str | None) -> DateColumn:
    """The cells as dates, by the job's `date_format` if it gives one. Stored dates are returned as they are."""
    if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        return DateColumn(cells, ["dates"], [])
    try:
        texts = _texts(cells)
    except WrongTypeError:
        return DateColumn(cells, [], [])
    if spelling is None or not re.search("%[HIXcT]", spelling):
        texts = pc.replace_substring_regex(texts, _TIME, "")
    distinct = pc.unique(texts).drop_null()
    places, spelt = pc.index_in(texts, distinct), distinct.to_pylist()
    question = None
    if spelling:
        days = [_as_declared(text, spelling) or _as_stored(text) for text in spelt]
        notes, reason = [f"dates as {spelling}"], f"is no date of the form {spelling}; correct it or `date_format`"
    else:
        readings = [_readings(text) for text in spelt]
        orders = _best_orders(readings)
        days = [own.get(orders[0]) for own in readings]
        notes, reason = _described(readings, orders[0]), _no_date(spelt, readings, orders[0])
        open_cells = (at for at, own in enumerate(readings) if len({own.get(order) for order in orders}) > 1)
        if (at := next(open_cells, None)) is not None:
            question = pc.index(places, at).as_py(), _which_order(spelt[at], readings[at], orders)
    is_bad = [day is None and text.lower() not in ("", *NOT_AVAILABLE) for day, text in zip(days, spelt, strict=True)]
    failed = np.append(is_bad, False).astype(np.bool_)[places.fill_null(-1).to_numpy()]
    dates = pa.chunked_array([days], pa.date32()).take(places)
    return DateColumn(dates, notes, [] if question else [(failed, reason)], question)


def _texts(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_floating(cells.type):
        cells = cells.cast(pa.string())
    return pc.utf8_trim_whitespace(cast_cells(cells, "text")[0])


def _as_declared(text: str, spelling: str) -> date | None:
    with contextlib.suppress(ValueError, OverflowError):
        if spelling == DAY_NUMBERS:
            return _DAY_ZERO + timedelta(int(float(text.replace(",", "."))))
        if text.isdigit():  # A number has lost its leading zero.
            text = text.zfill(len(date(2031, 12, 31).strftime(spelling)))
        day = datetime.strptime(text, spelling).date()
        return day if re.search("%[djxc]", spelling) else _day(str(day.year), str(day.month))
    return None


def _as_stored(text: str) -> date | None:
    """A sheet's own dates arrive as 2031-05-15, however its cells of text are spelt."""
    match = re.match(r"(\d{4})-(\d\d)-(\d\d)(?:$| )", text)
    return _day(*match.groups()) if match else None


def _day(year: str, month: str, day: str | None = None) -> date | None:
    """Without a day, the month's last."""
    if len(year) == 2 and int(year) < _SHORT_YEARS:
        year = f"20{year}"
    if len(year) != 4 or len(month) > 2 or not (_FIRST_YEAR <= int(year) <= _LAST_YEAR or int(year) == _NO_END):
        return None
    with contextlib.suppress(ValueError):
        return date(int(year), int(month), int(day or calendar.monthrange(int(year), int(month))[1]))
    return None


def _month(word: str) -> str | None:
    found = [at for at, names in enumerate(_MONTH_NAMES, 1) if len(word) > 2 and f" {word}" in f" {names}"]
    return str(found[0]) if len(found) == 1 else None


def _readings(text: str) -> Readings:
    plain = "".join(c for c in unicodedata.normalize("NFKD", text.lower()) if not unicodedata.combining(c))
    plain = _FILLERS.sub("", re.sub(_TIME, "", plain))
    if len(plain) > 40 or not _SPELLING.fullmatch(plain) or plain[0] == "-":
        return {}
    numbers = re.findall(r"[0-9]+", plain)
    if words := [word for word in re.findall("[a-z]+", plain) if word not in ("de", "of")]:
        month = _month(words[0]) if len(words) == 1 and len(numbers) in (1, 2) else None
        day = month and _day(*_year_first(numbers, month))
    elif len(numbers) == 1 and plain.isdigit():
        return _packed(plain.zfill(8) if len(plain) == 7 else plain)
    elif len(numbers) == 2 and (len(numbers[0]) == 4 or len(numbers[1]) == 4):
        day = _day(*sorted(numbers, key=len, reverse=True))
    elif len(numbers) == 3 and len(numbers[0]) == 4:
        day = _day(*numbers)
    else:
        return {order: day for order in _ORDERS if len(numbers) == 3 and (day := _in_order(numbers, order))}
    return dict.fromkeys(_ORDERS, day) if day else {}


def _year_first(numbers: list[str], month: str) -> list[str]:
    """Beside a month's name the year comes last, unless four digits say otherwise."""
    year, *day = numbers if len(numbers[0]) == 4 else numbers[::-1]
    return [year, month, *day]


def _in_order(numbers: list[str], order: str) -> date | None:
    parts = dict(zip(order, numbers, strict=True))
    return _day(parts["y"], parts["m"], parts["d"]) if len(parts["d"]) <= 2 else None


def _packed(digits: str) -> Readings:
    """Digits without separators: 20310515, 15052031, or a month as 203105."""
    found = {}
    for order, (first, second, _) in _WIDTHS.get(len(digits), {}).items():
        if day := _in_order([digits[:first], digits[first : first + second], digits[first + second :]], order):
            found[order] = day
    if len(digits) == 6:
        months = {"ym": _day(digits[:4], digits[4:]), "my": _day(digits[2:], digits[:2])}
        found |= {order: day for order, day in months.items() if day}
    return found


def _best_orders(readings: list[Readings]) -> list[str]:
    """The orders that read the most cells."""
    counts = Counter(order for own in readings for order in own)
    return [order for order in counts if counts[order] == max(counts.values())] or ["ymd"]


def _described(readings: list[Readings], order: str) -> list[str]:
    if all(len(own) == len(_ORDERS) and len(set(own.values())) == 1 for own in readings if own):
        return ["dates"]
    return [f"dates, {_ORDERS.get(order, 'to the end of the month')}"]


def _no_date(texts: list[str], readings: list[Readings], order: str) -> str:
    if any(own and order not in own for own in readings):
        return f"is no date with the {_ORDERS.get(order, 'month alone')}, as other cells are; write all dates one way"
    if any(re.fullmatch(r"[2-7]\d{4}(?:[.,]\d+)?", text) for text in texts):
        return f'is no date; if it is a spreadsheet\'s day number, set date_format = "{DAY_NUMBERS}" for this input'
    return "must be a date, such as 2031-05-15; correct it, or give its spelling as `date_format` for this input"


def _which_order(text: str, readings: Readings, orders: list[str]) -> str:
    options = [order for order in orders if order in readings]
    if len(options) == 1:
        return "has its day and month in another order than other cells; write all dates one way"
    meanings = " or ".join(str(readings[order]) for order in options)
    keys = " or ".join(f'date_format = "{_format(text, order)}"' for order in options)
    return f"may be {meanings}, and no other date in the column tells which; set {keys} for this input"


def _format(text: str, order: str) -> str:
    """The `date_format` of a cell that is read in this order."""
    year = "%Y" if len(order) == 2 or (len(text) > 6 if text.isdigit() else re.search(r"\d{4}", text)) else "%y"
    codes = [year if part == "y" else f"%{part}" for part in order]
    return "".join(codes) if text.isdigit() else re.sub(r"\d+", lambda _: codes.pop(0), text)
