"""What pages show of the records, beyond what `Lab` gives."""

from dataclasses import dataclass, field
from pathlib import Path

from sqlmodel import col, select

from metrology.errors import InputError
from metrology.lab import Lab
from metrology.lab.register import find_either
from metrology.records.queries import session_of
from metrology.records.stored import stored_context
from metrology.records.tables import Certificate, Customer, RawFile, Session


@dataclass(frozen=True)
class SessionRecord:
    """What a signatory checks a result against. An imported certificate has no `text`."""

    number: str | None
    session: Session
    has_pdf: bool
    amendment_reason: str
    text: str = ""
    raw_files: list[RawFile] = field(default_factory=list)


def session_record(lab: Lab, certificate_id: int) -> SessionRecord:
    store = lab._store
    with store.reading() as db:
        row = db.get(Certificate, certificate_id) if 0 < certificate_id < 2**31 else None
        if row is None:
            raise InputError(f"there is no draft {certificate_id}; it may have been discarded")
        session = session_of(db, row)
        raw = select(RawFile).where(RawFile.session_id == session.id).order_by(RawFile.name)
        return SessionRecord(
            number=row.number,
            session=session,
            has_pdf=row.state == "draft" or row.pdf_sha256 is not None,
            amendment_reason=row.amendment_reason,
            text=store.files.read(sha).decode() if (sha := session.session_sha256) else "",
            raw_files=list(db.exec(raw)),
        )


def recalled_standards(lab: Lab, certificate: str | int) -> list[str]:
    """The standards whose certified values a recall shifted for this result."""
    with lab._store.reading() as db:
        context = stored_context(db, lab._store.files, find_either(db, certificate))
    return [standard.tag for standard in context.standards.values() if standard.shifts]


def raw_file(lab: Lab, certificate_id: int, name: str) -> Path:
    for file in session_record(lab, certificate_id).raw_files:
        if file.name == name:
            return lab._store.files.checked_path(file.sha256)
    raise InputError(f"that session has no raw file '{name}'")


def customers(lab: Lab, *, search: str, limit: int, offset: int) -> list[Customer]:
    query = select(Customer).where(col(Customer.name).icontains(search, autoescape=True))
    with lab._store.reading() as db:
        return list(db.exec(query.order_by(Customer.name).limit(limit).offset(offset)))


def customer(lab: Lab, name: str) -> Customer | None:
    with lab._store.reading() as db:
        return db.exec(select(Customer).where(Customer.name == name)).first()
