"""The results of a DCC as stated values, each against the axis of its table."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

from metrology.errors import InputError
from metrology.formats.dcc.elements import Element, find, find_all, has_type, of_type, text, wording
from metrology.formats.dcc.numbers import Numbers, numbers_of, per_value
from metrology.formats.dcc.vocabulary import AXIS, CONFORMITY, QUANTITY_TYPES
from metrology.results.stated import StatedValue
from metrology.uncertainty.decisions import RULES

_AXES = (AXIS, "basic_referenceValue", "basic_nominalValue", "basic_calibrationValue")
_VERDICTS = {theirs: ours for ours, theirs in CONFORMITY.items()}
_CONFORMITY = f"dcc:measurementMetaData/dcc:metaData{of_type('basic_conformity')}"


@dataclass
class ValueReader:
    file_name: str
    values: list[StatedValue] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    _by_name: dict[str, list[StatedValue]] = field(default_factory=dict)
    _last_copy: dict[str, int] = field(default_factory=dict)

    def read(self, containers: Iterable[Element]) -> "ValueReader":
        for container in containers:
            quantities = [
                (element, numbers_of(element, self.file_name))
                for element in find_all(container, "dcc:quantity")
            ]
            self._read_table(quantities)
            self.read(find_all(container, "dcc:list"))
        return self

    def _read_table(self, quantities: list[tuple[Element, Numbers | None]]) -> None:
        numeric = [(element, numbers) for element, numbers in quantities if numbers]
        for element, numbers in quantities:
            if not numbers:
                self.warnings.append(f"'{_name(element)}' is not a real number, and was left out.")
        axis = _axis(numeric)
        has_error = any(has_type(element, *QUANTITY_TYPES.values()) for element, _ in numeric)
        for element, numbers in numeric:
            # The indication is the reference plus the error, so it says nothing more.
            redundant = has_error and has_type(element, "basic_measuredValue")
            if numbers is not axis and not (redundant and math.isnan(numbers.expanded[0])):
                self._add(element, numbers, axis)

    def _add(self, element: Element, numbers: Numbers, axis: Numbers | None) -> None:
        name = _name(element)
        if find(element, "dcc:relativeUncertainty") is not None and math.isnan(numbers.expanded[0]):
            self.warnings.append(
                f"'{name}' has only a relative uncertainty, with no coverage factor, so it came in "
                "as history. To use it as a standard, import it through a table with `U` and `k`."
            )
        elif not any(numbers.expanded):
            self.warnings.append(f"'{name}' is stated with an uncertainty of 0; check that.")
        stated = list(self._stated(name, element, numbers, axis))
        if not stated:
            return
        name = self._free_name(name, stated)
        self._by_name.setdefault(name, []).extend(stated)
        self.values += [replace(each, quantity=name) for each in stated]

    def _free_name(self, base: str, stated: list[StatedValue]) -> str:
        """A table may come as one list per row. Otherwise a repeated name gets a number."""
        copy = self._last_copy.get(base, 1)
        while True:
            name = base if copy == 1 else f"{base}_{copy}"
            if name not in self._by_name or _continues(self._by_name[name], stated):
                self._last_copy[base] = copy
                return name
            copy += 1

    def _stated(
        self, name: str, element: Element, numbers: Numbers, axis: Numbers | None
    ) -> Iterator[StatedValue]:
        count = len(numbers.values)
        points: list[float | None] = [None] if count == 1 else [*map(float, range(1, count + 1))]
        on_axis = axis is not None and len(axis.values) == count
        if axis and on_axis:
            points = list(axis.values)
        difference = name in QUANTITY_TYPES
        lower, upper = (self._limits(element, s, numbers, difference) for s in ("Lower", "Upper"))
        words = text(
            element, f"{_CONFORMITY}/*[self::dcc:conformity or self::dcc:conformityXMLList]"
        )
        verdicts = per_value(words.split() or [""], count, element, self.file_name)
        rule = text(element, f"{_CONFORMITY}/dcc:convention")
        for row, value in enumerate(numbers.values):
            point = points[row]
            if math.isnan(value) or (point is not None and math.isnan(point)):
                continue
            yield StatedValue(
                name,
                value,
                numbers.unit,
                U=_known(numbers.expanded[row]),
                k=_known(numbers.k[row]),
                point=point,
                point_unit=axis.unit if axis and on_axis else "",
                lower=_known(lower[row]),
                upper=_known(upper[row]),
                verdict=_VERDICTS.get(verdicts[row]),
                rule=rule if rule in RULES else None,
            )

    def _limits(self, element: Element, side: str, own: Numbers, difference: bool) -> list[float]:
        """The tolerance, else the acceptance limit; NaN where there is neither."""
        for kind in ("tolerance", "acceptance"):
            limit = find(
                element, f"{_CONFORMITY}//dcc:quantity{of_type(f'basic_{kind}Limit{side}')}"
            )
            if limit is not None and (numbers := numbers_of(limit, self.file_name)):
                try:
                    values = numbers.in_unit(own.unit, difference=difference)
                except InputError as error:
                    where = f"{self.file_name}, line {limit.sourceline}"
                    raise InputError(f"{where}: {error}") from error
                return per_value(values, len(own.values), limit, self.file_name)
        return [math.nan] * len(own.values)


def _continues(earlier: list[StatedValue], later: list[StatedValue]) -> bool:
    """Whether `later` is one more row: in the same units, at a point of its own."""
    first, row = earlier[0], later[0]
    if len(later) > 1 or first.point is None or row.point is None:
        return False
    alike = (first.unit, first.point_unit) == (row.unit, row.point_unit)
    return alike and all(each.point != row.point for each in earlier)


def _axis(numeric: list[tuple[Element, Numbers]]) -> Numbers | None:
    """The column that the others are given against: by its refType, else a first exact list."""
    if len(numeric) < 2:
        return None
    marked = [numbers for kind in _AXES for each, numbers in numeric if has_type(each, kind)]
    exact = [numbers for numbers in marked if math.isnan(numbers.expanded[0])]
    # A reference value with an uncertainty is the result, unless another quantity has one too.
    uncertain = [numbers for _, numbers in numeric if not math.isnan(numbers.expanded[0])]
    if exact or (marked and len(uncertain) > 1):
        return (exact or marked)[0]
    first = numeric[0][1]
    return first if len(first.values) > 1 and math.isnan(first.expanded[0]) else None


def _name(element: Element) -> str:
    for name, ref_type in QUANTITY_TYPES.items():
        if has_type(element, ref_type):
            return name
    title = wording(element, "dcc:name") or wording(element, "ancestor::dcc:result/dcc:name")
    if title.isidentifier():
        return title
    return re.sub(r"\W+", "_", title.casefold()).strip("_") or "value"


def _known(number: float) -> float | None:
    return None if math.isnan(number) else number
