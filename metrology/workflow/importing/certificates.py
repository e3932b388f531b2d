"""Store certificates that were issued elsewhere, or before this lab was kept here."""

from collections.abc import Iterable
from functools import partial

from sqlmodel import select

from metrology.errors import InputError
from metrology.formats.external import ExternalCertificate
from metrology.records.dossier import Dossier
from metrology.records.queries import find_asset
from metrology.records.rows import result_rows
from metrology.records.store import Store, Transaction
from metrology.records.stored import stored_result
from metrology.records.tables import EXTERNAL, Asset, Certificate, RawFile, Session
from metrology.results import Result
from metrology.results.archive import write_archive
from metrology.results.quantity import MOST_LISTED_POINTS
from metrology.results.stated import stated_result
from metrology.workflow.importing import Imported


def import_certificates(
    tx: Transaction, store: Store, certificates: Iterable[ExternalCertificate]
) -> Imported:
    added = unchanged = 0
    for external in certificates:
        _check(external)
        try:
            asset = find_asset(tx.db, external.tag)
        except InputError as error:
            raise InputError(f"{external.where}: {error}") from error
        result = stated_result(external.number, external.values)
        known = tx.db.exec(select(Certificate).where(Certificate.number == external.number)).first()
        if known is None:
            _add(tx, external, asset, result)
            added += 1
            continue
        same = (known.asset_id, known.date, known.issuer, known.due) == (
            (asset.id, external.date, external.issuer, external.due)
        )
        if not same or stored_result(tx.db, store.files, known).to_dict() != result.to_dict():
            raise InputError(
                f"{external.where}: certificate {external.number} is in the lab already, with "
                "other content. Withdraw that one, and import this under a number of its own"
            )
        unchanged += 1
    return Imported(added=added, unchanged=unchanged)


def _check(external: ExternalCertificate) -> None:
    if external.due and external.due < external.date:
        raise InputError(f"{external.where}: due {external.due} is before the date {external.date}")
    seen = set()
    kinds: dict[str, tuple[str, str, bool]] = {}
    for stated in external.values:
        at = "" if stated.point is None else f" at {stated.point:g}"
        if (stated.quantity, stated.point) in seen:
            raise InputError(f"{external.where}: '{stated.quantity}'{at} is given twice")
        seen.add((stated.quantity, stated.point))
        kind = (stated.unit, stated.point_unit, stated.point is None)
        if kinds.setdefault(stated.quantity, kind) != kind:
            raise InputError(
                f"{external.where}: the rows of '{stated.quantity}' differ in their unit, or only "
                "some have a point; make them alike"
            )


def _add(tx: Transaction, external: ExternalCertificate, asset: Asset, result: Result) -> None:
    session = Session(
        asset_id=asset.id, procedure=EXTERNAL, date=external.date, condition=external.condition
    )
    if any(curve.points.size > MOST_LISTED_POINTS for curve in result.curves.values()):
        session.result_sha256 = tx.keep(tx.staging.write(partial(write_archive, result)))
    tx.db.add(session)
    tx.db.flush()
    hashes = {path.name: tx.keep(tx.staging.copy(path)) for path in external.files}
    raw = [RawFile(session_id=session.id, name=name, sha256=each) for name, each in hashes.items()]
    rows = result_rows(result, session.id)
    tx.db.add_all([*raw, *rows])
    tx.db.flush()
    certificate = Certificate(
        number=external.number,
        state="issued",
        external=True,
        session_id=session.id,
        asset_id=asset.id,
        date=external.date,
        due=external.due,
        issuer=external.issuer,
        accreditation=external.accreditation,
        reference=external.reference,
        verdict=result.verdict,
        prepared_by=tx.actor,
        pdf_sha256=tx.keep(tx.staging.copy(external.pdf)) if external.pdf else None,
    )
    tx.db.add(certificate)
    digest = Dossier(certificate, session, raw_files=raw, results=rows).digest()
    after = {"digest": digest, "pdf_sha256": certificate.pdf_sha256}
    tx.record("imported", f"certificate:{external.number}", after=after)
