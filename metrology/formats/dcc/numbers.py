"""The numbers of one `dcc:quantity`, in any of D-SI's ways of stating them."""

import math
from dataclasses import dataclass

from metrology.errors import InputError
from metrology.formats import units
from metrology.formats.dcc.dsi import from_dsi
from metrology.formats.dcc.elements import Element, find, find_all, of_type, text
from metrology.formats.dcc.vocabulary import PRINTED_UNIT

_REAL = "*[self::si:real or self::si:realListXMLList or self::si:constant]"


@dataclass(frozen=True)
class Numbers:
    """One entry per value. `expanded` and `k` are NaN where no uncertainty is stated."""

    values: list[float]
    unit: str
    expanded: list[float]
    k: list[float]

    def in_unit(self, unit: str, *, difference: bool) -> list[float]:
        return units.convert(self.values, self.unit, unit, difference=difference).tolist()


def numbers_of(quantity: Element, name: str) -> Numbers | None:
    """None for text, complex numbers and the like. Of a hybrid, the first (SI) form counts."""
    real = find(quantity, f"{_REAL} | si:hybrid/{_REAL}")
    if real is None:
        return None
    values = _floats(real, "value", name)
    unit_names = set(_words(real, "unit"))
    if not values or len(unit_names) != 1:
        raise InputError(f"{name}, line {real.sourceline}: needs its values, all in one unit")
    printed = text(quantity, f"dcc:measurementMetaData/*{of_type(PRINTED_UNIT)}/dcc:nonSIUnit")
    expanded, k = (
        per_value(column, len(values), real, name) for column in _uncertainty(real, values, name)
    )
    for each, factor in zip(expanded, k, strict=True):
        if each < 0 or (each >= 0 and not factor > 0):
            message = f"the uncertainty {each:g} with k = {factor:g} is not usable"
            raise InputError(f"{name}, line {real.sourceline}: {message}")
    return Numbers(values, printed or from_dsi(unit_names.pop()), expanded, k)


def per_value(column: list, count: int, element: Element, name: str) -> list:
    """A list of one entry holds for every value."""
    if len(column) not in (1, count):
        message = f"a list has {len(column)} entries for {count} values"
        raise InputError(f"{name}, line {element.sourceline}: {message}")
    return column * (count // len(column))


def _uncertainty(real: Element, values: list[float], name: str) -> tuple[list[float], list[float]]:
    for expanded_name in ("valueExpandedMU", "uncertainty"):
        if expanded := _floats(real, expanded_name, name):
            is_standard = real.tag.endswith("}constant")
            return expanded, _floats(real, "coverageFactor", name) or [float(is_standard)]
    for standard_name in ("valueStandardMU", "standardUnc"):
        if standard := _floats(real, standard_name, name):
            return standard, [1.0]
    return [math.nan], [math.nan]


def _words(real: Element, field: str) -> list[str]:
    found = find_all(real, f".//si:{field} | .//si:{field}XMLList")
    return (found[0].text or "").split() if found else []


def _floats(real: Element, field: str, name: str) -> list[float]:
    numbers = []
    for word in _words(real, field):
        try:
            numbers.append(float(word))
        except ValueError:
            numbers.append(math.inf)
        if math.isinf(numbers[-1]):
            raise InputError(f"{name}, line {real.sourceline}: '{word[:40]}' is not a number")
    return numbers
