"""Which Windows code page a file is in, when it is not Unicode.

The telling text is often one name or one unit, too little for a statistical detector. So each
code page is first asked whether the text would be ordinary writing in it.
"""

import codecs
import re
from collections.abc import Callable

WESTERN = "cp1252"
MIXED_UTF8 = "metrology-stray-bytes"

_SYMBOLS = "°µμ²³¹·±×–—−‘’“”„«»€£§©®™½¼¾…ºª•‰№℃℉Ωλ\u00a0\u3000（）［］、。，：・"
_NON_ASCII = re.compile(r"[^\x00-\x7f]")
_LATIN = "À-ÖØ-öø-ɏ"


def guess_code_page(sample: bytes) -> str:
    """`sample` holds whole lines."""
    for encoding, ordinary in _CODE_PAGES.items():
        try:
            text = sample.decode(encoding)
        except UnicodeDecodeError:
            continue
        if ordinary(text):
            return encoding
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=[*_CODE_PAGES, "cp1253", "cp1254", "cp950"]).best()
    return best.encoding if best else "latin-1"


def is_mostly_utf8(sample: bytes) -> bool:
    """UTF-8 with a few bytes pasted in from Windows. Other code pages rarely pass for UTF-8."""
    text = sample.decode("utf-8", "replace")
    stray = text.count("\ufffd")
    valid = re.findall(r"[\u00a0-\u017f\u0391-\u045f\u2000-\u22ff\u3000-\ud7a3]", text)
    return len(valid) >= stray and "\ufffd\ufffd" not in text


def _letters(text: str) -> str:
    return "".join(letter for letter in _NON_ASCII.findall(text) if letter not in _SYMBOLS)


def _is_latin(text: str) -> bool:
    unlikely = rf"[^\x00-\x7f]{{4}}|\b[{_LATIN}]{{3}}\b|[a-z{_LATIN}][³¹£][a-z]|\b[£³][a-z{_LATIN}]"
    return bool(re.fullmatch(f"[{_LATIN}]*", _letters(text))) and not re.search(unlikely, text)


def _is_cyrillic(text: str) -> bool:
    odd = re.search("[а-я][А-Я]|[А-Я]{2}[а-я]|[А-я][a-z]|[a-z][А-я]|[А-я][°µ±·«»§©®][А-я]", text)
    return bool(re.fullmatch("[А-яЁёЄєІіЇї]+", _letters(text))) and not odd


def _is_japanese(text: str) -> bool:
    letters = _letters(text)
    # The first level of kanji ends at 0x9872.
    return all(b"\x81\x40" <= each.encode("cp932") <= b"\x98\x72" for each in letters)


def _is_korean(text: str) -> bool:
    return all(_in_rows(each.encode("cp949"), 0xB0, 0xC8) for each in _letters(text))


def _is_chinese(text: str) -> bool:
    return all(_in_rows(each.encode("gbk"), 0xB0, 0xF7) for each in _letters(text))


def _in_rows(pair: bytes, first: int, last: int) -> bool:
    return len(pair) == 2 and first <= pair[0] <= last and pair[1] > 0xA0


def _as_western(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode(WESTERN, "replace"), error.end


_CODE_PAGES: dict[str, Callable[[str], bool]] = {
    WESTERN: _is_latin,
    "cp1251": _is_cyrillic,
    "cp1250": _is_latin,
    "cp932": _is_japanese,
    "cp949": _is_korean,
    "gbk": _is_chinese,
}
codecs.register_error(MIXED_UTF8, _as_western)
