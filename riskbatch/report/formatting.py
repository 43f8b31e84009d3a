"""Numbers and ids as the page and the terminal print them."""

import math
from typing import TypeGuard

EMPTY = "\N{EN DASH}"
MINUS = "\N{MINUS SIGN}"
NEGLIGIBLE = 1e-5
"""An error below this share of its figure is not spelt out."""
_MAGNITUDES = ((1e12, "trillion"), (1e9, "billion"), (1e6, "million"))


def is_finite(value: float | None) -> TypeGuard[float]:
    return value is not None and math.isfinite(value)


def ratio(part: float | None, whole: float | None) -> float | None:
    return part / whole if is_finite(part) and is_finite(whole) and whole else None


def change(value: float | None, base: float | None) -> float | None:
    return ratio(value - base, abs(base)) if is_finite(value) and is_finite(base) else None


def visible(text: str, longest: int = 600) -> str:
    """Control and direction marks are spelt out, and a long text loses its middle."""
    if len(text) > longest:
        text = f"{text[: 2 * longest // 3]}…{text[1 - longest // 3 :]}"
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def decimals_for(size: float, digits: int = 4) -> int:
    return min(max(0, digits - 1 - math.floor(math.log10(size))), 6) if is_finite(size) and size > 0 else 0


def number(value: float | None, decimals: int | None = None) -> str:
    """A value too small for its decimals keeps two digits of its own, so that only 0 reads as 0."""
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


def given(value: float) -> str:
    """A term that the user gave, with all its digits."""
    return f"{MINUS if value < 0 else ''}{abs(value):,.10g}"


def percent(share: float | None, digits: int = 3) -> str:
    return f"{number(100 * share, decimals_for(abs(100 * share), digits))}%" if is_finite(share) else EMPTY


def level_name(level: float) -> str:
    return f"{100 * level:.12g}%"


def magnitude(size: float) -> tuple[float, str]:
    """The unit in which an amount of this size is easiest to read, and its name."""
    return next(((unit, name) for unit, name in _MAGNITUDES if unit <= abs(size) < 1e18), (1.0, ""))


def amount(value: float | None, digits: int = 4) -> str:
    if not is_finite(value):
        return number(value)
    unit, name = magnitude(value)
    return f"{number(value / unit, decimals_for(abs(value / unit), digits))} {name}".rstrip()


def counted(count: float, noun: str) -> str:
    return f"{given(count)} {noun}{'s' * (count != 1)}"


def excerpt(shown: int, total: int, which: str, table: str) -> str:
    """Says that a list is cut short, if it is."""
    return f"The {shown} {which} of {total:,}; the table {table} has them all. " if shown < total else ""


def two_digits(error: float) -> float:
    """An error is itself an estimate, and its further digits mean nothing."""
    return float(f"{error:.1e}")


def error_remarks(value: float | None, error: float | None, method: str) -> list[str]:
    if not is_finite(value) or error is None:
        return []
    kind = "standard error" if method == "simulation" else "numerical error"
    if error <= NEGLIGIBLE * abs(value):
        return [f"{kind} < {level_name(NEGLIGIBLE)}"]
    return [f"± {amount(two_digits(error), 2)} {kind}"]


def error_note(methods: set[str]) -> str:
    if "simulation" not in methods:
        meaning = "the estimated numerical error"
    elif len(methods) == 1:
        meaning = "one standard error of the simulation"
    else:
        meaning = "one standard error under simulation, and the estimated numerical error otherwise"
    return f"± is {meaning}; it is left out below {level_name(NEGLIGIBLE)} of the figure or its last digit."
