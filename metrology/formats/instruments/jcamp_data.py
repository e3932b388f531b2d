"""The numbers in a JCAMP-DX block, plain or compressed (ASDF)."""

import re
from collections.abc import Sequence

import numpy as np

from metrology.errors import InputError
from metrology.uncertainty import Array

Line = tuple[int, str]

# A letter stands for a sign and a first digit: of a value, a difference, or a count of repeats.
_VALUE = {letter: str(digit) for digit, letter in enumerate("ihgfedcba@ABCDEFGHI", -9)}
_DIFFERENCE = {letter: str(digit) for digit, letter in enumerate("rqponmlkj%JKLMNOPQR", -9)}
_REPEAT = {letter: str(digit) for digit, letter in enumerate("STUVWXYZs", 1)}
_PLAIN = r"[-+]?(?:\d+\.?\d*|\.\d+)"
_PLAIN_TOKEN = re.compile(rf"{_PLAIN}(?:[eE][-+]?\d+)?|\?")
_PACKED_TOKEN = re.compile(rf"{_PLAIN}(?:[eE][-+]\d\d+)?|[@%A-Za-s]\d*\.?\d*|\?")


def ordinates(
    lines: Sequence[Line], count: int, name: str
) -> tuple[Array, list[tuple[int, float]]]:
    """The y values of `(X++(Y..Y))`, and each line's first index with the x that it states."""
    token = _PACKED_TOKEN if _is_packed(lines) else _PLAIN_TOKEN
    values: list[float] = []
    starts = []
    checked = False
    for number, text in lines:
        where = f"{name}, line {number}"
        x, *tokens = _tokens(token, _with_points(text), where)
        row, ends_in_difference = _expand(tokens, count + 1 - len(values), where)
        # After a difference, the next line repeats the last value as a check.
        if checked and row:
            closing = len(values) == count and row == [0]
            if not closing and abs(row[0] - values[-1]) > 1e-6 * max(1, abs(row[0])):
                raise InputError(f"{where}: its check value is wrong, so the file is damaged")
            row = row[1:]
        if re.fullmatch(_PLAIN_TOKEN, x) and x != "?":
            starts.append((len(values) - checked, float(x)))
        values += row
        checked = ends_in_difference
    return np.array(values), starts


def pairs(lines: Sequence[Line], name: str) -> Array:
    """The rows of `(XY..XY)`."""
    values = []
    for number, text in lines:
        where = f"{name}, line {number}"
        tokens = _tokens(_PLAIN_TOKEN, _with_points(text), where)
        if len(tokens) % 2:
            raise InputError(f"{where}: does not hold pairs of x and y")
        values += [np.nan if token == "?" else float(token) for token in tokens]
    return np.array(values).reshape(-1, 2)


def _is_packed(lines: Sequence[Line]) -> bool:
    """`E` alone may be an exponent, or a compressed 5."""
    text = "\n".join(line for _, line in lines)
    if re.search("[@%A-DF-Za-df-s]", text):
        return True
    return not re.search(r"[eE][-+]|\.\d*[eE]", text)


def _with_points(text: str) -> str:
    """`176,36, 32822,795` and `176,36 1,5` have decimal commas; `1,2 3,4` alone would not say."""
    if "." not in text and re.search(r"\d,\d", text) and re.search(r",\s", text):
        return re.sub(r"(?<=\d),(?=\d)", ".", text)
    return text


def _tokens(pattern: re.Pattern[str], text: str, where: str) -> list[str]:
    tokens = pattern.findall(text)
    if not tokens or pattern.sub("", text).strip(" \t,;"):
        raise InputError(f"{where}: '{text[:40]}' is not JCAMP-DX data")
    return tokens


def _expand(tokens: Sequence[str], most: int, where: str) -> tuple[list[float], bool]:
    row: list[float] = []
    step = None
    for token in tokens:
        lead, digits = token[0], token[1:]
        if (lead in _DIFFERENCE or lead in _REPEAT) and not row:
            raise InputError(f"{where}: starts with a difference or a repeat; it is damaged")
        if lead in _REPEAT:
            repeats = float(_REPEAT[lead] + digits) - 1
            if len(row) + repeats > most:
                raise InputError(f"{where}: holds more points than NPOINTS says")
            row += (row[-1] + (step or 0) * np.arange(1, int(repeats) + 1)).tolist()
        elif lead in _DIFFERENCE:
            step = float(_DIFFERENCE[lead] + digits)
            row.append(row[-1] + step)
        else:
            step = None
            row.append(np.nan if lead == "?" else float(_VALUE.get(lead, lead) + digits))
    return row, step is not None
