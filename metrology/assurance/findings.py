"""What a trace or an audit can find."""

from dataclasses import dataclass

KINDS = {
    "no-certificate": "A standard had no certificate on the measurement date",
    "expired-standard": "A standard's certificate had expired on the measurement date",
    "out-of-range": "A standard was used beyond its calibrated points",
    "withdrawn-standard": "A standard's certificate has since been withdrawn",
    "superseded-standard": "A standard's certificate has since been amended",
    "cycle": "A chain leads back to itself, or never reaches an external certificate",
    "standard-not-in-budget": "A named standard has no component in any budget",
    "low-tur": "A verdict by the simple rule has too low a test uncertainty ratio",
    "environment": "Conditions were outside the laboratory's limits",
    "overdue": "An asset in service is past its due date",
    "file-changed": "A stored file or a certificate's PDF is missing or changed",
    "record-changed": "A record differs from the journal or from its signed PDF",
    "journal-broken": "The journal was edited, cut short or rewritten",
    "number-gap": "A certificate number is missing",
}


@dataclass(frozen=True)
class Finding:
    """`certificate` is None for a finding about the register, the journal or a draft."""

    kind: str
    certificate: str | None
    message: str
    tag: str | None = None
