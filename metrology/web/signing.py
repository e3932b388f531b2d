"""Who may do what with a draft, beyond their role."""

import re

from fastapi import HTTPException

from metrology.lab import Calibration
from metrology.web.site import Visit, looked_up
from metrology.workflow.listing import CertificateDetails, CertificateSummary

OWN_WORK = (
    "this is your own work, so another signatory must sign it. A one-person lab can set "
    "allow_self_signing = true under [policy] in lab.toml"
)
_BETWEEN_NAMES = r"[,;/&+()\n]|\band\b"


def open_draft(visit: Visit, draft: int) -> CertificateDetails:
    with looked_up():
        return visit.lab.show(draft)


def is_barred_from_signing(visit: Visit, draft: CertificateSummary) -> bool:
    """Work is one's own by having drafted it, or by being named as its operator."""
    if visit.lab._store.config.policy.allow_self_signing:
        return False
    own = (visit.user.name, visit.user.printed_name)
    return any(_is_among(name, (draft.prepared_by, draft.operator)) for name in own)


def _is_among(name: str, people: tuple[str, ...]) -> bool:
    """An operator may be several people, as in "A and B"."""
    spelt = r"\s+".join(map(re.escape, name.casefold().split()))
    pattern = rf"(^|{_BETWEEN_NAMES})\s*{spelt}\s*($|{_BETWEEN_NAMES})"
    return any(re.search(pattern, each.casefold()) for each in people)


def may_discard(visit: Visit, draft: CertificateSummary) -> bool:
    user = visit.user
    own = user.has_role("technician") and draft.prepared_by == user.name
    return own or user.has_role("signatory")


def sign(visit: Visit, draft: int, deviation: str) -> Calibration:
    if is_barred_from_signing(visit, open_draft(visit, draft)):
        raise HTTPException(403, OWN_WORK)
    return visit.lab.issue(draft, signer=visit.user.printed_name, deviation=deviation)


def discard(visit: Visit, draft: int, reason: str) -> None:
    if not may_discard(visit, open_draft(visit, draft)):
        raise HTTPException(403, "only whoever prepared a draft, or a signatory, may discard it")
    visit.lab.discard(draft, reason=reason)
