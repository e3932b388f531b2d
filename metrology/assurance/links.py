"""Whether each standard behind a certificate was fit for its use."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

from sqlmodel import Session as Database
from sqlmodel import select

from metrology.assurance.findings import Finding
from metrology.records.dossier import Dossier
from metrology.records.queries import replacement_of
from metrology.records.tables import Asset, Certificate, ComponentRow, StandardUse

_REMEMBERED = 2048


@dataclass(frozen=True)
class Ancestry:
    """A certificate and all that it rests on. `dead_ends` are ours that name no standard."""

    certificates: frozenset[int]
    assets: frozenset[int]
    dead_ends: tuple[str, ...]
    has_root: bool


class Links:
    """Checks certificates against their standards. It remembers a bounded number of those."""

    def __init__(self, db: Database) -> None:
        self._db = db
        self.certificate = lru_cache(_REMEMBERED)(self._certificate)
        self.tag = lru_cache(_REMEMBERED)(self._tag)
        self._ancestry = lru_cache(_REMEMBERED)(self._walk)

    def findings(self, dossier: Dossier) -> Iterator[Finding]:
        own = dossier.certificate
        problems = [each for use in dossier.uses for each in self.problems(dossier, use)]
        for kind, message in dict.fromkeys(problems):
            yield Finding(kind, own.number, message, self.tag(own.asset_id))

    def problems(self, dossier: Dossier, use: StandardUse) -> Iterator[tuple[str, str]]:
        """The kind and the message of each fault in one link."""
        own, tag = dossier.certificate, self.tag(use.asset_id)
        stated = "; it was issued with a stated deviation" if own.deviation else ""
        parent = self.certificate(use.certificate_id)
        if parent is None:
            yield "no-certificate", f"{tag} had no certificate on {own.date}{stated}"
            return
        named = f"Certificate {parent.number} of {tag}"
        if use.valid_until and use.valid_until < own.date:
            expired = f"{named} expired on {use.valid_until}, before its use on {own.date}"
            yield "expired-standard", expired + stated
        if use.out_of_range:
            yield "out-of-range", use.out_of_range + stated
        if parent.state == "withdrawn":
            yield "withdrawn-standard", f"{named} has been withdrawn"
        if parent.state == "superseded":
            newer = replacement_of(self._db, parent)
            by = f" by {newer.number}" if newer else ""
            yield "superseded-standard", f"{named} has been superseded{by}"
        if not any(belongs_to(row, use) for row in dossier.components):
            message = f"{tag} is named as '{use.role}', but no budget has a component from it"
            yield "standard-not-in-budget", message
        if fault := self._rootless(dossier, self._ancestry(parent.id)):
            yield "cycle", f"The chain through {tag} {fault}"

    def _rootless(self, dossier: Dossier, above: Ancestry) -> str | None:
        own = dossier.certificate
        if own.id in above.certificates:
            return f"leads back to {own.number} itself"
        parents = (use.certificate_id for use in dossier.uses if use.certificate_id)
        if any(self._ancestry(key).has_root for key in parents):
            return None
        if own.asset_id in above.assets:
            return f"leads back to {self.tag(own.asset_id)}, and reaches no external certificate"
        if above.dead_ends:
            return f"ends at {above.dead_ends[0]}, which is not external and names no standard"
        return None

    def _walk(self, start: int) -> Ancestry:
        seen, pending = {start}, [start]
        assets, dead_ends, has_root = set(), [], False
        while pending:
            certificate = self.certificate(pending.pop())
            if certificate is None:
                continue
            query = select(StandardUse).where(StandardUse.session_id == certificate.session_id)
            uses = self._db.exec(query).all()
            assets |= {certificate.asset_id, *(use.asset_id for use in uses)}
            has_root |= certificate.external
            if not uses and not certificate.external:
                dead_ends.append(str(certificate.number))
            fresh = {use.certificate_id for use in uses if use.certificate_id} - seen
            seen |= fresh
            pending += sorted(fresh)
        return Ancestry(frozenset(seen), frozenset(assets), tuple(dead_ends), has_root)

    def _certificate(self, key: int | None) -> Certificate | None:
        return self._db.get(Certificate, key) if key else None

    def _tag(self, key: int) -> str:
        asset = self._db.get(Asset, key)
        return asset.tag if asset else f"asset {key}"


def belongs_to(row: ComponentRow, use: StandardUse) -> bool:
    return row.role == use.role
