"""Which columns a name means."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from metrology.errors import InputError, suggestion
from metrology.formats import units, vocabulary
from metrology.formats.headers import Header, parse_header


class Names:
    """`named` are the titles that the session file gave; `main` is an instrument's signal."""

    def __init__(self, headers: Sequence[Header], named: Sequence[str], main: int | None) -> None:
        self._headers = headers
        self._named = set(named)
        self._main = main
        self._by_title = defaultdict(list)
        self._by_key = defaultdict(list)
        for index, header in enumerate(headers):
            self._by_title[header.title].append(index)
            self._by_key[header.key].append(index)

    def matches(self, name: str) -> list[int]:
        wanted = parse_header(name)
        alike = self._by_key.get(wanted.key, [])
        named = [index for index in alike if self._headers[index].title in self._named]
        exact = self._by_title.get(name, [])
        if exact and (not named or name in self._named):
            return exact
        return self._nearest(named or alike, wanted) or self._stand_ins(wanted.key)

    def is_condition(self, index: int) -> bool:
        key = self._headers[index].key
        return key in vocabulary.CONDITIONS or key.startswith("u_") or "uncertainty" in key

    def can_serve(self, index: int, key: str) -> bool:
        """An absorbance is a signal, but it is never taken for a transmittance."""
        stated = vocabulary.quantity_of(self._headers[index].key)
        return key in vocabulary.ANY_SIGNAL or stated in (None, key)

    def _nearest(self, indices: list[int], wanted: Header) -> list[int]:
        """Tells `U (K)` from `u (K)`, and `U_pct` from `U`."""
        if wanted.key.partition("_")[0] == "u":
            same_case = [i for i in indices if self._headers[i].title[0] == wanted.title[0]]
            indices = same_case or indices
        relative = wanted.unit == "%"
        return [i for i in indices if (self._headers[i].unit == "%") == relative] or indices

    def _stand_ins(self, key: str) -> list[int]:
        synonyms = vocabulary.SYNONYMS.get(key, ())
        if found := sorted(index for each in synonyms for index in self._by_key.get(each, [])):
            return found
        if self._main is None or key not in vocabulary.ANY_SIGNAL | vocabulary.QUANTITIES:
            return []
        return [self._main] if self.can_serve(self._main, key) else []


def renamed(
    headers: Sequence[Header], columns: Mapping[str, str | int], file_name: str
) -> list[Header]:
    """The headers, with the names and units that the session file gives."""
    result = list(headers)
    taken: dict[int, str] = {}
    for ours, theirs in columns.items():
        index = position(headers, theirs, file_name)
        if taken.setdefault(index, ours) != ours:
            raise InputError(f"{file_name}: '{taken[index]}' and '{ours}' name the same column")
        header, stated = parse_header(ours), headers[index].unit
        # The file's own unit is kept, and converted when the column is read.
        if stated and units.is_unit(stated) and _same_kind(stated, header.unit):
            header = replace(header, unit=units.known_symbol(stated) or stated)
        result[index] = replace(header, unit=header.unit or stated)
    return result


def position(headers: Sequence[Header], theirs: str | int, file_name: str) -> int:
    titles = [header.title for header in headers]
    if isinstance(theirs, int):
        if not 1 <= theirs <= len(titles):
            raise InputError(
                f"{file_name}: there is no column {theirs}; they count from 1 to {len(titles)}"
            )
        return theirs - 1
    folded = [index for index, title in enumerate(titles) if title.casefold() == theirs.casefold()]
    exact = [index for index in folded if titles[index] == theirs]
    found = exact or folded or Names(headers, (), None).matches(theirs)
    if len(found) > 1:
        raise InputError(f"{file_name}: more than one column could be '{theirs}'; give its number")
    if not found:
        hint = suggestion(theirs, titles)
        raise InputError(f"{file_name}: there is no column '{theirs}'; {hint}")
    return found[0]


def _same_kind(stated: str, given: str) -> bool:
    kinds = {units.kind_of(units.known_symbol(unit) or unit) for unit in (stated, given)}
    return None not in kinds and (len(kinds) == 1 or kinds == {"length", "wavenumber"})
