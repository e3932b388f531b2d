"""The standards behind a certificate, at every depth."""

import datetime
from dataclasses import dataclass

from sqlmodel import Session as Database
from sqlmodel import col, select

from metrology.records.tables import Asset, Certificate, StandardUse


@dataclass(frozen=True)
class ChainLink:
    """A standard in use. `repeated` marks one that an earlier path has already reached."""

    depth: int
    role: str
    tag: str
    name: str
    serial: str
    certificate: str | None
    issuer: str
    accreditation: str
    external: bool
    date: datetime.date | None
    valid_until: datetime.date | None
    repeated: bool


def chain_links(db: Database, certificate: Certificate) -> list[ChainLink]:
    """Depth first, with the standards of each certificate listed once."""
    links = []
    seen = {certificate.id}
    pending = [(0, use) for use in _uses_backwards(db, certificate)]
    while pending:
        depth, use = pending.pop()
        asset = db.get_one(Asset, use.asset_id)
        parent = db.get(Certificate, use.certificate_id) if use.certificate_id else None
        links.append(
            ChainLink(
                depth=depth,
                role=use.role,
                tag=asset.tag,
                name=asset.name,
                serial=asset.serial,
                certificate=parent.number if parent else None,
                issuer=parent.issuer if parent else "",
                accreditation=parent.accreditation if parent else "",
                external=bool(parent and parent.external),
                date=parent.date if parent else None,
                valid_until=use.valid_until,
                repeated=use.certificate_id in seen,
            )
        )
        if parent and parent.id not in seen:
            seen.add(parent.id)
            pending += [(depth + 1, each) for each in _uses_backwards(db, parent)]
    return links


def _uses_backwards(db: Database, certificate: Certificate) -> list[StandardUse]:
    query = select(StandardUse).where(StandardUse.session_id == certificate.session_id)
    return list(db.exec(query.order_by(col(StandardUse.role).desc())))
