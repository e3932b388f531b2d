"""The chain from a certificate to its roots."""

import datetime
import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from sqlmodel import Session as Database

from metrology.assurance.findings import Finding
from metrology.assurance.links import Links, belongs_to
from metrology.records.dossier import Dossier, load_dossier
from metrology.records.queries import due_date
from metrology.records.tables import Asset, Certificate, ResultRow, StandardUse
from metrology.uncertainty.rounding import format_number


@dataclass(frozen=True)
class Link:
    """A standard in use. `contribution` is the standard uncertainty that it brings, as text."""

    role: str
    tag: str
    certificate: str | None
    contribution: str
    sound: bool


@dataclass(frozen=True)
class ChainNode:
    """A certificate in the chain, or with `certificate` None a standard that had none."""

    certificate: str | None
    tag: str
    name: str
    depth: int
    state: str | None = None
    external: bool = False
    issuer: str = ""
    accreditation: str = ""
    date: datetime.date | None = None
    due: datetime.date | None = None
    uncertainty: str = ""
    standards: tuple[Link, ...] = ()


@dataclass(frozen=True)
class Trace:
    """`chain` starts with the certificate itself, and holds each one once, nearest first."""

    certificate: str
    complete: bool
    chain: tuple[ChainNode, ...]
    findings: tuple[Finding, ...]
    notes: tuple[str, ...]

    def svg(self, link: Callable[[ChainNode], str | None] | None = None) -> str:
        """The chain as a drawing. `link` may give each box an address to lead to."""
        from metrology.assurance.drawing import draw_chain

        return draw_chain(self.chain, link)


def trace(db: Database, certificate: Certificate) -> Trace:
    links = Links(db)
    chain: list[ChainNode] = []
    findings: list[Finding] = []
    for depth, reached in _breadth_first(db, links, certificate):
        if isinstance(reached, Dossier):
            chain.append(_node(db, links, reached, depth))
            findings += links.findings(reached)
        else:
            chain.append(ChainNode(None, reached.tag, reached.name, depth))
    rooted = all(node.external or node.standards for node in chain)
    valid = all(finding.kind == "standard-not-in-budget" for finding in findings)
    notes = tuple(_notes(chain))
    return Trace(str(certificate.number), rooted and valid, tuple(chain), tuple(findings), notes)


def _breadth_first(
    db: Database, links: Links, start: Certificate
) -> Iterator[tuple[int, Dossier | Asset]]:
    """Each certificate once, and each standard that had none."""
    seen: set[tuple[int, int | None]] = {(start.asset_id, start.id)}
    pending: deque[tuple[int, int, Certificate | None]] = deque([(0, start.asset_id, start)])
    while pending:
        depth, asset_id, certificate = pending.popleft()
        if certificate is None:
            yield depth, db.get_one(Asset, asset_id)
            continue
        dossier = load_dossier(db, certificate)
        yield depth, dossier
        for use in dossier.uses:
            parent = links.certificate(use.certificate_id)
            key = (parent.asset_id, parent.id) if parent else (use.asset_id, None)
            if key not in seen:
                seen.add(key)
                pending.append((depth + 1, use.asset_id, parent))


def _node(db: Database, links: Links, dossier: Dossier, depth: int) -> ChainNode:
    certificate = dossier.certificate
    asset = db.get_one(Asset, certificate.asset_id)
    rows = _main_results(dossier)
    expanded = _range("U", [row.expanded or 0 for row in rows], rows)
    return ChainNode(
        certificate=certificate.number,
        tag=asset.tag,
        name=certificate.item_name or asset.name,
        depth=depth,
        state=certificate.state,
        external=certificate.external,
        issuer=certificate.issuer,
        accreditation=certificate.accreditation,
        date=certificate.date,
        due=due_date(certificate, asset),
        uncertainty=f"{expanded} ({rows[0].quantity})" if rows else "",
        standards=tuple(_link(links, dossier, use, rows) for use in dossier.uses),
    )


def _link(links: Links, dossier: Dossier, use: StandardUse, rows: Sequence[ResultRow]) -> Link:
    variances: dict[int, float] = defaultdict(float)
    for component in dossier.components:
        if belongs_to(component, use):
            variances[component.result_position] += component.contribution**2
    sizes = [math.sqrt(variances[row.position]) for row in rows if row.position in variances]
    parent = links.certificate(use.certificate_id)
    return Link(
        role=use.role,
        tag=links.tag(use.asset_id),
        certificate=parent.number if parent else None,
        contribution=_range("u", sizes, rows),
        sound=not any(links.problems(dossier, use)),
    )


def _main_results(dossier: Dossier) -> list[ResultRow]:
    """The rows that stand for a certificate: those of the quantity with the most points."""
    stated = [row for row in dossier.results if row.expanded is not None]
    counts = Counter(row.quantity for row in stated)
    main = max(counts, key=counts.__getitem__, default=None)
    return [row for row in stated if row.quantity == main]


def _range(symbol: str, sizes: Sequence[float], rows: Sequence[ResultRow]) -> str:
    if not sizes:
        return ""
    ends = [format_number(each, 2, keep_zeros=True) for each in (min(sizes), max(sizes))]
    if max(sizes) > 10 * min(sizes):
        return f"{symbol} ≤ {ends[1]} {rows[0].unit}".strip()
    return f"{symbol} = {' to '.join(dict.fromkeys(ends))} {rows[0].unit}".strip()


def _notes(chain: Sequence[ChainNode]) -> Iterator[str]:
    first = chain[0]
    if first.state != "issued":
        yield f"{first.certificate} itself is {first.state}."
    if not first.external and not first.standards:
        yield f"{first.certificate} names no standard, so it makes no claim of traceability."
    paths = Counter(link.certificate for node in chain for link in node.standards)
    for node in chain:
        if node.certificate is None:
            continue
        named = f"{node.certificate} ({node.tag})"
        if node.external and not node.accreditation:
            yield f"The root {named}, from {node.issuer}, states no accreditation."
        if node.depth and not node.external and not node.standards:
            yield f"{named} names no standard, so this path ends short of an external certificate."
        if node.depth and node.due is None:
            yield f"{named} has no due date or interval, so it is valid until replaced."
        if node.depth and paths[node.certificate] > 1:
            yield f"{named} is reached by more than one path; its uncertainty counts once."
        if node.depth and node.tag == first.tag:
            yield f"{first.tag} rests on its own earlier certificate, {node.certificate}."
