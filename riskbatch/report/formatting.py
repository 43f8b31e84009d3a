"""Numbers as the page and the terminal print them."""

import math
from typing import NamedTuple, TypeGuard

EMPTY = "\N{EN DASH}"
MINUS = "\N{MINUS SIGN}"
NEGLIGIBLE = 1e-5
"""An error below this share of its figure is not spelt out."""
_MAGNITUDES = ((1e12, "trillion"), (1e9, "billion"), (1e6, "million"))


def is_finite(value: float | None) -> TypeGuard[float]:
    """Whether the value is a number, and neither None, NaN nor infinite."""
    return value is not None and math.isfinite(value)


def ratio(part: float | None, whole: float | None) -> float | None:
    """`part / whole`, or None if either is not finite or `whole` is 0."""
    return part / whole if is_finite(part) and is_finite(whole) and whole else None


def change(value: float | None, base: float | None) -> float | None:
    """The rise from `base` to `value` as a fraction of the size of `base`, or None if there is no such number."""
    return ratio(value - base, abs(base)) if is_finite(value) and is_finite(base) else None


def decimals_for(size: float, digits: int = 4) -> int:
    """The decimal places, from 0 to 6, that show a number of this size to `digits` significant digits."""
    return min(max(0, digits - 1 - math.floor(math.log10(size))), 6) if is_finite(size) and size > 0 else 0


def number(value: float | None, decimals: int | None = None) -> str:
    """The value as text with grouped digits, or a dash if it is empty.

    A value too small for its decimals keeps two digits of its own, so that only 0 reads as 0.
    """
    if value is None or math.isnan(value):
        return EMPTY
    sign, size = MINUS if value < 0 else "", abs(value)
    if math.isinf(size):
        return f"{sign}∞"
    decimals = decimals_for(size) if decimals is None else decimals
    if size >= 1e18 or 0 < size < 1e-5:
        mantissa, exponent = f"{size:.{3 if size > 1 else 1}e}".split("e")
        return f"{sign}{mantissa}e{int(exponent)}"
    if 0 < size < 10.0**-decimals:
        decimals = decimals_for(size, 2)
    return f"{sign}{size:,.{decimals}f}"


class Rounded(NamedTuple):
    """A figure without the digits that its error does not warrant."""

    value: float
    error: float | None
    """To two digits; None if it is not spelt out."""
    decimals: int


def rounded(value: float, error: float | None, decimals: int, *, is_stated: bool = True) -> Rounded:
    """A finite figure that would have this many decimals, cut to its error. Every figure with an error comes here.

    It ends with the error's second digit. If the error is negligible, or `is_stated` is false, the reader does not
    see it, so the figure ends with its first. An error below the last decimal changes nothing.
    """
    if not is_finite(error) or error < 10.0**-decimals:
        return Rounded(value, error if is_stated and error == math.inf else None, decimals)
    is_stated = is_stated and error > NEGLIGIBLE * abs(value)
    decimals = min(decimals, is_stated - math.floor(math.log10(two_digits(error))))
    return Rounded(round(value, decimals) + 0.0, two_digits(error) if is_stated else None, max(decimals, 0))


def given(value: float) -> str:
    """The text of a term that the user gave, with up to ten significant digits."""
    return f"{MINUS if value < 0 else ''}{abs(value):,.10g}"


def significant(value: float, digits: int, error: float | None = None, *, is_stated: bool = False) -> str:
    """A finite value as text, to `digits` significant digits or the fewer that its error warrants."""
    shown = rounded(value, error, decimals_for(abs(value), digits), is_stated=is_stated)
    return number(shown.value, shown.decimals)


def percent(share: float | None, digits: int = 3, error: float | None = None) -> str:
    """A fraction as text in percent, to at most `digits` significant digits, or a dash if it is not finite."""
    return f"{significant(100 * share, digits, error and 100 * error)}%" if is_finite(share) else EMPTY


def level_name(level: float) -> str:
    """A confidence level as text, such as "99.9%" for 0.999."""
    return f"{100 * level:.12g}%"


def magnitude(size: float) -> tuple[float, str]:
    """The unit in which an amount of this size is easiest to read, and its name."""
    return next(((unit, name) for unit, name in _MAGNITUDES if unit <= abs(size) < 1e18), (1.0, ""))


def amount(value: float | None, digits: int = 4, error: float | None = None, *, is_stated: bool = True) -> str:
    """Money as text to at most `digits` significant digits, such as "1.250 million". See `rounded` for the error."""
    if not is_finite(value):
        return number(value)
    unit, name = magnitude(value)
    return f"{significant(value / unit, digits, error and error / unit, is_stated=is_stated)} {name}".rstrip()


def counted(count: float, noun: str) -> str:
    """The count with its noun, such as "1 year" or "3 years"."""
    plural = "companies" if noun == "company" else f"{noun}s"
    return f"{given(count)} {noun if count == 1 else plural}"


def excerpt(shown: int, total: int, which: str, table: str) -> str:
    """A sentence which says that a list is cut short and where the rest is; "" if it is whole."""
    return f"The {shown} {which} of {total:,}; the table {table} has them all. " if shown < total else ""


def two_digits(error: float) -> float:
    """The error rounded to two significant digits. It is itself an estimate, and further digits mean nothing."""
    return float(f"{error:.1e}")


def error_remarks(value: float | None, error: float | None, method: str) -> list[str]:
    """The remark for a tile on the error of an amount, in a list that is empty if either is unknown."""
    if not is_finite(value) or error is None:
        return []
    kind = "standard error" if method == "simulation" else "numerical error"
    if error <= NEGLIGIBLE * abs(value):
        return [f"{kind} < {level_name(NEGLIGIBLE)}"]
    return [f"± {amount(two_digits(error), 2)} {kind}"]


def error_note(methods: set[str]) -> str:
    """A sentence that says what ± means for figures computed by these methods."""
    if "simulation" not in methods:
        meaning = "the estimated numerical error"
    elif len(methods) == 1:
        meaning = "one standard error of the simulation"
    else:
        meaning = "one standard error under simulation, and the estimated numerical error otherwise"
    return f"± is {meaning}; it is left out below {level_name(NEGLIGIBLE)} of the figure. Figures are rounded to it."
