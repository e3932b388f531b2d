"""One typed value to and from the text of its field."""

import datetime
import re
import tomllib
from collections.abc import Iterator
from typing import Any

import tomlkit
from pydantic import TypeAdapter, ValidationError

from metrology.errors import InputError

# 0,5 and 1 000 are one number to some people, and a list of two to a parser.
_DOUBTFUL = re.compile(
    r"""
      (?<![\w.]) \d+ (,\d+(?![\d.]) | [ ]0\d\d)     # 0,5 and 1 000
    | (?<![\w.]) \d{1,3},\d{3}\.                    # 1,234.5
    | (?<![\w.]) [1-9]\d{0,2}\.\d{3},\d+(?![\d.])   # 1.234,5
    | (?<!\S) ,\d                                   # ,5
    | \d [\u00a0\u2009\u202f] \d                    # a spreadsheet's gap between thousands
    | (\n | ^(?=.*\n)) [-−]? \d{1,3} ([ ]\d{3})+ (\.\d+)? (\n|$)  # 1 234.5 in a column
    """,
    re.VERBOSE,
)


def value_of(text: str, adapter: TypeAdapter[Any]) -> Any:
    """The first reading of the text that the field's type accepts."""
    reasons = []
    for reading in _readings(text.strip()):
        try:
            accepted = adapter.validate_python(reading)
        except ValidationError as error:
            reasons += error.errors()
            continue
        if _misread(reading, accepted):
            continue
        if _DOUBTFUL.search(text) and text.strip()[0] not in "[{" and _has_number(accepted):
            break
        converted = _has_number(accepted) and not _has_number(reading)
        return accepted if converted or isinstance(accepted, datetime.date) else reading
    if _DOUBTFUL.search(text):
        raise InputError("write a number with a point and no gaps, and a list as 3, 5")
    # A broken limit says more than the wrong type of another reading does.
    reasons.sort(key=lambda reason: reason["type"].endswith("_type"))
    message = reasons[0]["msg"] if reasons else "it cannot be read"
    raise InputError(re.sub(r"^(Input|String|List|Tuple)\b", "it", message))


def text_for(value: Any, adapter: TypeAdapter[Any]) -> str:
    """The plainest text that reads back as the same value."""
    if value is None:
        return ""
    exact = _toml(value)
    plain = str(value) if isinstance(value, str | datetime.date) else exact
    if isinstance(value, list | tuple) and value:
        plain = exact[1:-1]
    elif isinstance(value, dict) and value:
        plain = "\n".join(f"{name} = {each}" for name, each in value.items())
    for text in (plain, exact):
        try:
            if adapter.validate_python(value_of(text, adapter)) == adapter.validate_python(value):
                return text
        except (InputError, ValidationError):
            continue
    return plain


def _readings(text: str) -> Iterator[Any]:
    spaced = re.split(r"[\s,;]+", text.replace("−", "-").strip(",;"))
    yield from _parsed(text)
    if text[:1] == '"' or "[" in text:
        yield from _parsed(f"[{text}]")
    yield text
    yield text.replace("−", "-")
    yield from _parsed(f"[{', '.join(spaced)}]")
    if "\n" in text:
        yield [line.strip() for line in text.splitlines() if line.strip()]
    yield [word.strip() for word in text.split(",")]
    yield spaced
    pairs = [line.partition("=") for line in text.splitlines() if line.strip()]
    if all(sign for _, sign, _ in pairs):
        yield {name.strip(): _word_or_value(value.strip()) for name, _, value in pairs}


def _parsed(text: str) -> list[Any]:
    try:
        document = tomllib.loads(f"value = {text}")
    except (ValueError, RecursionError):
        return []
    # What follows a # would be dropped as a comment.
    has_comment = "#" in text and not re.search("[\"']", text)
    return [document["value"]] if len(document) == 1 and not has_comment else []


def _word_or_value(text: str) -> Any:
    return next((each for each in _parsed(text) if isinstance(each, str | int | float)), text)


def _misread(reading: Any, accepted: Any) -> bool:
    """pydantic would take a number for a date, and true for 1."""
    if isinstance(accepted, datetime.date):
        return not re.fullmatch(r"\d{4}-\d\d-\d\d", str(reading))
    return isinstance(reading, bool) and not isinstance(accepted, bool)


def _has_number(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_number, value))
    return isinstance(value, int | float)


def _toml(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, dict):
        pairs = (f"{tomlkit.key(name).as_string()} = {_toml(each)}" for name, each in value.items())
        return f"{{{', '.join(pairs)}}}"
    if isinstance(value, float) and abs(value) >= 1e6 and float(f"{value:g}") == value:
        return f"{value:g}"
    return tomlkit.item(value).as_string()
