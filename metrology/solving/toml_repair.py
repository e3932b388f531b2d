"""TOML as Windows users write it: paths with backslashes, and text pasted from a web page."""

import re

_TOKEN = re.compile(
    r"""
    (?P<table>^[ \t]*\[[^\n=,]*\])
    | (?P<kept>\#[^\n]* | '{3}[\s\S]*?(?:'{3}|\Z) | "{3}(?:\\[\s\S]|[^\\])*?(?:"{3}|\Z) | '[^'\n]*')
    | (?P<text>"[^"\n]*\\"(?=[ \t]*(?:\#[^"\n]*)?$) | "(?:\\.|[^"\\\n])*"?)
    | (?P<space>[\u00a0\u2009\u202f\u3000])
    """,
    re.VERBOSE | re.MULTILINE,
)
_ESCAPE = re.compile(r"\\(?:u[0-9A-Fa-f]{4}|U[0-9A-Fa-f]{8}|.)")
_CONTROL_ESCAPES = {r"\b", r"\t", r"\n", r"\f", r"\r"}
_FILE_NAME = re.compile(r'"[^"]*\w\.[A-Za-z]\w{0,7}"|"[A-Za-z]:\\.*')


def repaired(text: str) -> str:
    """Lines keep their numbers, and sound TOML keeps its meaning unless it names a path."""
    text = re.sub(r"\r\n?", "\n", text)
    text = re.sub(r"\A(\s*)```\w*([\s\S]*)```\s*\Z", r"\1\2", text)
    in_data = False

    def repair(token: re.Match[str]) -> str:
        nonlocal in_data
        if token["table"]:
            in_data = token["table"].strip("[] \t").partition(".")[0] == "data"
        if token["text"] and _is_windows_path(token["text"], in_data):
            return token["text"].replace("\\", "\\\\")
        return " " if token["space"] else token[0]

    return _TOKEN.sub(repair, text)


def _is_windows_path(quoted: str, in_data: bool) -> bool:
    r"""In "data\new.csv", TOML would read a line break."""
    escapes = {each for each in _ESCAPE.findall(quoted[:-1]) if len(each) == 2}
    ends_in_backslash = _ESCAPE.sub("", quoted[:-1]).endswith("\\")
    if ends_in_backslash or escapes - _CONTROL_ESCAPES - {"\\\\", '\\"'}:
        return '\\"' not in escapes
    return bool(escapes & _CONTROL_ESCAPES) and (in_data or bool(_FILE_NAME.fullmatch(quoted)))
