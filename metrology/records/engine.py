"""Connections to the lab's database."""

from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, Engine, create_engine, event

DATABASE_NAME = "lab.db"
# A writer holds the lock while it renders and signs, and several may be queueing.
_BUSY_SECONDS = 600


def open_engine(folder: Path) -> Engine:
    url = URL.create("sqlite", database=str(folder / DATABASE_NAME))
    engine = create_engine(url, connect_args={"timeout": _BUSY_SECONDS}, max_overflow=-1)

    @event.listens_for(engine, "connect")
    def configure(connection: Any, record: Any) -> None:
        connection.isolation_level = None  # We say when a transaction begins, and of what kind.
        for pragma in ("journal_mode=WAL", "synchronous=FULL", "foreign_keys=ON"):
            connection.execute(f"PRAGMA {pragma}")

    @event.listens_for(engine, "begin")
    def begin(connection: Connection) -> None:
        writing = connection.get_execution_options().get("writing")
        connection.exec_driver_sql("BEGIN IMMEDIATE" if writing else "BEGIN")

    return engine


def for_writing(engine: Engine) -> Engine:
    """The same engine, whose transactions take the lab's one write lock as they begin."""
    return engine.execution_options(writing=True)
