"""Another lab's DCC as an external certificate."""

from dataclasses import replace
from datetime import date

from metrology.errors import InputError
from metrology.formats.datafile import DataFile
from metrology.formats.dcc.elements import Element, find, find_all, of_type, parse, text, wording
from metrology.formats.dcc.values import ValueReader
from metrology.formats.external import ExternalCertificate, Item

_BEFORE = "//dcc:influenceCondition[dcc:status='beforeAdjustment' or dcc:status='beforeRepair']"
_AFTER = "//dcc:influenceCondition[dcc:status='afterAdjustment' or dcc:status='afterRepair']"
_STATEMENT = "dcc:statements/dcc:statement"
_LIKELY_TAGS = ("owner", "customer", "calibrationLaboratory", "manufacturer", "other")


def read_dcc(content: bytes, file: DataFile) -> list[ExternalCertificate]:
    """Results from before an adjustment become a certificate of their own, "NUMBER as found"."""
    root = parse(content, file.name)
    admin = find(root, "dcc:administrativeData")
    number = text(admin, "dcc:coreData/dcc:uniqueIdentifier")
    issuer = wording(admin, "dcc:calibrationLaboratory/dcc:contact/dcc:name")
    day = _date(admin, "dcc:coreData/dcc:endPerformanceDate", file)
    if not (number and issuer and day):
        raise InputError(f"{file.name}: a DCC needs its identifier, laboratory and dates")

    results = find_all(root, "//dcc:measurementResult[.//dcc:result]")
    earlier = [each for each in results if _is_wholly_before(each)]
    later = [each for each in results if each not in earlier] or results
    found = ValueReader(file.name).read(_data(later))
    if not found.values:
        raise InputError(f"{file.name}: holds no numeric result")
    before = ValueReader(file.name)
    if later is not results:
        before.read([*_data(earlier), *find_all(root, f"{_BEFORE}/dcc:data")])
    replaced = text(admin, "dcc:coreData/*/dcc:replacedUniqueIdentifier")
    if replaced:
        found.warnings.append(f"{number} replaces {replaced}: if the lab holds that, withdraw it.")
    adjusted = bool(before.values or find_all(root, _AFTER))

    equipment = f"//dcc:measuringEquipment{of_type('basic_normalUsed')}"
    certificate = ExternalCertificate(
        where=file.name,
        number=number,
        tag="",
        date=day,
        issuer=issuer,
        values=found.values,
        due=_date(admin, f"{_STATEMENT}{of_type('basic_recalibration')}/dcc:date", file),
        accreditation=wording(
            admin, f"{_STATEMENT}{of_type('basic_accreditation')}/dcc:declaration"
        )
        or text(admin, "dcc:calibrationLaboratory/dcc:calibrationLaboratoryCode"),
        condition="as-left" if adjusted else "as-found",
        reference=", ".join(
            dict.fromkeys(
                text(each, ".//dcc:identification/dcc:value") or wording(each, "dcc:name")
                for each in find_all(root, equipment)
            )
        ),
        files=[file.path],
        item=_item(admin, file),
        warnings=found.warnings,
    )
    if not before.values:
        return [certificate]
    as_found = replace(
        certificate, number=f"{number} as found", condition="as-found", values=before.values
    )
    return [as_found, certificate]


def _is_wholly_before(result: Element) -> bool:
    """A result marked as before an adjustment, as against one that only quotes such values."""
    marks = find_all(result, f".{_BEFORE}")
    return bool(marks) and not any(find_all(mark, "dcc:data//dcc:quantity") for mark in marks)


def _data(results: list[Element]) -> list[Element]:
    return [data for each in results for data in find_all(each, "dcc:results/dcc:result/dcc:data")]


def _date(admin: Element, path: str, file: DataFile) -> date | None:
    written = text(admin, path)
    try:
        return date.fromisoformat(written[:10]) if written else None
    except ValueError:
        raise InputError(f"{file.name}: '{written}' is not a date") from None


def _item(admin: Element, file: DataFile) -> Item:
    items = find_all(admin, "dcc:items/dcc:item")
    if len(items) != 1:
        raise InputError(
            f"{file.name}: describes {len(items)} items, and a certificate here is for one asset; "
            "import each item's results through a certificates table"
        )
    path = "dcc:identifications/dcc:identification[dcc:issuer='{}']/dcc:value"
    identifiers = [
        " ".join((each.text or "").split())
        for issuer in _LIKELY_TAGS
        for each in find_all(items[0], path.format(issuer))
    ]
    return Item(
        identifiers=[each for each in identifiers if each],
        name=wording(items[0], "dcc:name"),
        manufacturer=wording(items[0], "dcc:manufacturer/dcc:name"),
        model=text(items[0], "dcc:model"),
        serial=text(items[0], path.format("manufacturer")),
    )
