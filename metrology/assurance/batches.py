"""Walk a whole table in flat memory."""

from collections.abc import Iterator, Sequence
from typing import Any

from sqlmodel import Session as Database

BATCH = 200


def batches(db: Database, query: Any, key: Any) -> Iterator[Sequence[Any]]:
    """The rows of `query` in the order of the unique column `key`, which each row must hold."""
    query = query.order_by(key).limit(BATCH)
    rows = db.exec(query).all()
    while rows:
        yield rows
        rows = db.exec(query.where(key > getattr(rows[-1], key.key))).all()
