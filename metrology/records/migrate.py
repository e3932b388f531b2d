"""Bring a database to this release's schema, through Alembic."""

import sqlite3
from contextlib import closing
from pathlib import Path

from sqlalchemy import Connection, Engine, inspect

from metrology.errors import LabError
from metrology.records.engine import DATABASE_NAME, for_writing
from metrology.records.guards import drop_guards, install_guards
from metrology.shipped import shipped_folder


def known_revisions() -> list[str]:
    """Each migration's file name starts with its revision, so opening needs no Alembic."""
    scripts = (shipped_folder("migrations") / "versions").glob("[0-9]*.py")
    return sorted(script.name.partition("_")[0] for script in scripts)


def current_revision(connection: Connection) -> str | None:
    if not inspect(connection).has_table("alembic_version"):
        return None
    return connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar()


def ensure_current(engine: Engine, folder: Path) -> None:
    """An older lab is backed up and migrated; a newer one is refused."""
    with engine.connect() as connection:
        revision = current_revision(connection)
    known = known_revisions()
    if revision is None:
        raise LabError(f"the database of {folder} is empty; restore the lab from a backup")
    if revision not in known:
        raise LabError(
            f"{folder} was written by a newer release (format {revision}; this one knows up to "
            f"{known[-1]}). Upgrade metrology"
        )
    if revision != known[-1]:
        copy = folder / f"lab-format-{revision}.db"
        with (
            closing(sqlite3.connect(folder / DATABASE_NAME)) as original,
            closing(sqlite3.connect(copy)) as backup,
        ):
            original.backup(backup)
        upgrade(engine)


def upgrade(engine: Engine) -> None:
    """All or nothing. Foreign keys are off meanwhile, or a rebuilt table would lose children."""
    from alembic import command
    from alembic.config import Config

    config = Config()
    config.set_main_option("script_location", str(shipped_folder("migrations")).replace("%", "%%"))
    with for_writing(engine).connect() as connection:
        driver = connection.connection.cursor()
        driver.execute("PRAGMA foreign_keys=OFF")
        try:
            with connection.begin():
                drop_guards(connection)
                config.attributes["connection"] = connection
                command.upgrade(config, "head")
                if connection.exec_driver_sql("PRAGMA foreign_key_check").first():
                    raise LabError("the migration would break a reference, so it was undone")
                install_guards(connection)
        finally:
            driver.execute("PRAGMA foreign_keys=ON")
