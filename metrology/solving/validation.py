"""TOML checked against a model, with one plain message for the first mistake."""

import re
import tomllib
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from metrology.errors import InputError, suggestion
from metrology.formats import limits
from metrology.solving.toml_repair import repaired

Model = TypeVar("Model", bound=BaseModel)

_MOST_KEY_DEPTH = 100
_KEY_PART = r"""(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')"""
_DEEP_KEY = re.compile(rf"(?:\.[ \t]*+{_KEY_PART}[ \t]*+){{{_MOST_KEY_DEPTH}}}")
_HINTS = {
    "[“”„‘’]": '; use straight quotes (")',
    r"=\s*\d+[./]\d+[./]\d+": "; write a date as 2026-03-04",
    r"=\s*[-+]?\d+,\d": "; write numbers with a decimal point",
    r"=\s*[-+]?\.\d": "; write a zero before the decimal point",
    r"=\s*(True|False|TRUE|FALSE)": "; write true and false in lower case",
    r"=\s*[^\W\d]": "; put quotes round text",
}


def parse_toml(text: str, name: str) -> dict[str, Any]:
    limits.check_bytes(len(text), limits.MOST_SESSION_BYTES, name)
    text = repaired(text.removeprefix("\ufeff"))
    # The parser's time and memory grow with the square of a key's depth.
    if _DEEP_KEY.search(text):
        raise InputError(f"{name}: a key has more than {_MOST_KEY_DEPTH} parts")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name}: is not valid TOML: {error}{_hint(str(error), text)}") from error


def _hint(problem: str, text: str) -> str:
    place = re.search(r"at line (\d+)", problem)
    line = text.split("\n")[int(place[1]) - 1].strip()[:200] if place else ""
    hint = next((hint for pattern, hint in _HINTS.items() if re.search(pattern, line)), "")
    return f" in `{line[:80]}`{hint}" if line else ""


def validated(
    model: type[Model], content: Any, name: str, *, text: str = "", under: str = ""
) -> Model:
    """`content` as `model`. `text` is the file, to find the line; `under` is the table's key."""
    try:
        return model.model_validate(content)
    except ValidationError as error:
        problems = error.errors()
    # A misspelt key also makes the right one missing; the misspelling is the cause.
    problem = min(problems, key=lambda item: item["type"] != "extra_forbidden")
    path = _keys_present(content, problem["loc"], keep_last=problem["type"] == "missing")
    key = ".".join(str(part) for part in ([under] if under else []) + path)
    if problem["type"] == "extra_forbidden":
        known = _known_keys(model, problem["loc"][:-1])
        message = f"unknown key '{key}'; {suggestion(str(problem['loc'][-1]), known)}"
    elif problem["type"] == "missing":
        message = f"'{key}' is missing; add it"
    elif problem["type"] == "value_error":
        message = f"{key}: " * bool(key) + problem["msg"].removeprefix("Value error, ")
    else:
        reason = problem["msg"].replace("Input should", "it should")
        message = f"{key} = {str(problem['input'])[:60]!r}: {reason}"
    raise InputError(f"{name}{_line_of(key, text)}: {message}", field=key or None)


def _keys_present(content: Any, location: Sequence[int | str], *, keep_last: bool) -> list[str]:
    """The location without the names that pydantic adds for a union. Lists count from 1."""
    keys = []
    for depth, part in enumerate(location, 1):
        if isinstance(content, dict) and part in content:
            keys.append(str(part))
            content = content[part]
        elif isinstance(content, list) and isinstance(part, int) and part < len(content):
            keys.append(str(part + 1))
            content = content[part]
        elif keep_last and depth == len(location):
            keys.append(str(part))
    return keys


def _known_keys(model: type[BaseModel], location: Sequence[int | str]) -> list[str]:
    for part in location:
        if field := model.model_fields.get(str(part)):
            model = next(_models_in(field.annotation), model)
    return list(model.model_fields)


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type(BaseModel)):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)


def _line_of(key: str, text: str) -> str:
    """Named only where the key's last part is set on just one line of the file."""
    pattern = re.compile(rf"\s*{re.escape(key.rpartition('.')[2])}\s*=")
    lines = [number for number, line in enumerate(text.splitlines(), 1) if pattern.match(line)]
    return f", line {lines[0]}" if len(lines) == 1 else ""
