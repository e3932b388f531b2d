"""Rounding for a report: U to two significant digits, and the value to the same place."""

import math
from collections.abc import Sequence
from decimal import ROUND_HALF_UP, Context, Decimal

_CONTEXT = Context(prec=700, rounding=ROUND_HALF_UP)
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
MISSING = "–"


def round_pair(value: float, expanded: float) -> tuple[Decimal, Decimal]:
    rounded = _significant(expanded, 2)
    return _CONTEXT.quantize(Decimal(repr(float(value))), rounded), rounded


def format_pair(value: float | None, expanded: float | None) -> tuple[str, str]:
    """A value and its U as printed. Very large or small pairs share one power of ten."""
    if value is None or not math.isfinite(value):
        return MISSING, MISSING
    if expanded is None or not math.isfinite(expanded):
        return format_number(value), MISSING
    if expanded == 0:
        return format_number(value, 12), "0"
    pair = round_pair(value, expanded)
    power = max(abs(pair[0]), pair[1]).adjusted()
    if power >= -4 and pair[1].adjusted() < 5:
        power = 0
    return _typeset(pair[0], power), _typeset(pair[1], power)


def format_number(value: float | None, digits: int = 4, *, keep_zeros: bool = False) -> str:
    """A number with no uncertainty, to `digits` significant digits. Whole numbers stay whole."""
    if value is None or math.isnan(value):
        return MISSING
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    if value == 0 or (value == round(value) and abs(value) < 1e9 and not keep_zeros):
        return _typeset(Decimal(int(value)), 0)
    rounded = _significant(value, digits)
    if not keep_zeros:
        rounded = rounded.normalize(_CONTEXT)
    power = rounded.adjusted()
    return _typeset(rounded, 0 if -4 <= power < max(6, digits) else power)


def format_column(values: Sequence[float | None], digits: int) -> list[str]:
    """Numbers to one decimal place, so that they line up, unless they span several decades."""
    sizes = sorted(abs(value) for value in values if value)
    if not sizes or sizes[0] < 1e-4 or sizes[-1] >= min(1e7, 1e3 * sizes[0]):
        return [format_number(value, digits) for value in values]
    needed = max(-int(_significant(size, digits).normalize().as_tuple().exponent) for size in sizes)
    typical = digits - 1 - Decimal(sizes[len(sizes) // 2]).adjusted()
    smallest = 1 - Decimal(sizes[0]).adjusted()
    place = Decimal(1).scaleb(-max(min(needed, max(typical, smallest)), 0))
    return [
        MISSING if value is None else _typeset(_CONTEXT.quantize(Decimal(repr(value)), place), 0)
        for value in values
    ]


def _significant(value: float, digits: int) -> Decimal:
    rounded = Context(prec=digits, rounding=ROUND_HALF_UP).plus(Decimal(repr(float(value))))
    return _CONTEXT.quantize(rounded, Decimal(1).scaleb(rounded.adjusted() - digits + 1))


def _typeset(number: Decimal, power: int) -> str:
    digits = f"{number.copy_abs().scaleb(-power, _CONTEXT):f}"
    sign = "−" if number < 0 else ""
    scale = f" × 10{str(power).translate(_SUPERSCRIPTS)}" if power else ""
    return sign + digits + scale
