"""Look-ups that many parts share. A name that is not there is the user's mistake."""

import calendar
from datetime import date

from sqlmodel import Session as Database
from sqlmodel import col, select

from metrology.errors import InputError, suggestion
from metrology.records.tables import Asset, Certificate, Session

_MOST_SUGGESTED = 5000


def find_asset(db: Database, tag: str, *, field: str | None = None) -> Asset:
    asset = db.exec(select(Asset).where(Asset.tag == tag)).first()
    if asset is None:
        known = db.exec(select(Asset.tag).limit(_MOST_SUGGESTED)).all()
        hint = suggestion(tag, known) if known else "the register is empty"
        hint = hint if hint.endswith("?") else f"{hint}."
        message = f"unknown tag '{tag}'; {hint} New assets come in by `metrology import assets`"
        raise InputError(message, field=field)
    return asset


def find_certificate(db: Database, number: str) -> Certificate:
    certificate = db.exec(select(Certificate).where(Certificate.number == number)).first()
    if certificate is None:
        newest = select(Certificate.number).order_by(col(Certificate.id).desc())
        known = filter(None, db.exec(newest.limit(_MOST_SUGGESTED)))
        raise InputError(f"unknown certificate '{number}'; {suggestion(number, known)}")
    return certificate


def find_draft(db: Database, draft: int) -> Certificate:
    certificate = db.get(Certificate, draft) if 0 < draft < 2**31 else None
    if certificate is None or certificate.external:
        raise InputError(f"there is no draft {draft}; see `metrology list drafts`")
    if certificate.state != "draft":
        raise InputError(f"draft {draft} has already been issued as {certificate.number}")
    return certificate


def session_of(db: Database, certificate: Certificate) -> Session:
    return db.get_one(Session, certificate.session_id)


def replacement_of(db: Database, certificate: Certificate) -> Certificate | None:
    query = select(Certificate).where(Certificate.replaces_id == certificate.id)
    return db.exec(query.where(Certificate.state != "draft")).first()


def due_date(certificate: Certificate, asset: Asset) -> date | None:
    """The last day of validity: by the certificate, else by the asset's interval, else none."""
    if certificate.due or not asset.interval_months:
        return certificate.due
    return add_months(certificate.date, asset.interval_months)


def add_months(start: date, months: int) -> date:
    year, month = divmod(start.year * 12 + start.month - 1 + months, 12)
    if year > date.max.year:
        return date.max
    return date(year, month + 1, min(start.day, calendar.monthrange(year, month + 1)[1]))
