"""Safe parsing of a DCC, and small look-ups in it."""

from typing import Any

from lxml import etree

from metrology.errors import InputError
from metrology.formats.dcc.vocabulary import DCC, NAMESPACES

Element = Any
MOST_BYTES = 64 * 2**20


def parse(content: bytes, name: str) -> Element:
    """No entity is expanded and nothing outside the file is opened."""
    if len(content) > MOST_BYTES:
        raise InputError(f"{name}: is over the limit of {MOST_BYTES >> 20} MiB for a DCC")
    parser = etree.XMLParser(
        resolve_entities=False, load_dtd=False, no_network=True, remove_comments=True
    )
    try:
        root: Element = etree.fromstring(content, parser)
    except (etree.XMLSyntaxError, ValueError) as error:
        raise InputError(f"{name}: is not well-formed XML: {error}") from error
    if root.getroottree().docinfo.doctype:
        raise InputError(
            f"{name}: has a DOCTYPE. Entities and outside references are never resolved, and a "
            "DCC needs none; ask its issuer for a plain file"
        )
    if root.tag != f"{{{DCC}}}digitalCalibrationCertificate":
        raise InputError(f"{name}: is XML, but not a Digital Calibration Certificate")
    return root


def find_all(element: Element, path: str) -> list[Element]:
    return [] if element is None else element.xpath(path, namespaces=NAMESPACES)


def find(element: Element, path: str) -> Element | None:
    return next(iter(find_all(element, path)), None)


def text(element: Element, path: str) -> str:
    found = find(element, path)
    return "" if found is None else " ".join((found.text or "").split())


def wording(element: Element, path: str) -> str:
    """A text that may come in several languages: English, else the first."""
    return text(element, f"{path}/dcc:content[@lang='en']") or text(element, f"{path}/dcc:content")


def of_type(ref_type: str) -> str:
    """An XPath test: the attribute refType is a list of words."""
    return f"[contains(concat(' ', normalize-space(@refType), ' '), ' {ref_type} ')]"


def has_type(element: Element, *ref_types: str) -> bool:
    return not set(ref_types).isdisjoint(element.get("refType", "").split())
