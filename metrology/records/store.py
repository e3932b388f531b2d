"""An open lab folder: its settings, database and files, and transactions over all of them."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sqlalchemy.exc import DBAPIError, IntegrityError
from sqlmodel import Session as Database

from metrology.errors import LabError
from metrology.records.config import LabConfig, read_config
from metrology.records.engine import DATABASE_NAME, for_writing, open_engine
from metrology.records.filestore import FileStore, Staged, Staging
from metrology.records.journal import JournalHead, journal_head, next_entry
from metrology.records.migrate import ensure_current
from metrology.records.tables import StoredFile


class Transaction:
    """Rows, journal entries and files that are kept together or not at all."""

    def __init__(self, db: Database, files: FileStore, staging: Staging, actor: str) -> None:
        self.db = db
        self.staging = staging
        self.actor = actor
        self.head: JournalHead = journal_head(db)
        self._files = files
        self._admitted: list[str] = []

    def record(
        self, action: str, subject: str, *, before: Any = None, after: Any = None, reason: str = ""
    ) -> None:
        entry = next_entry(
            self.head,
            actor=self.actor,
            action=action,
            subject=subject,
            before=before,
            after=after,
            reason=reason,
        )
        self.db.add(entry)
        self.db.flush([entry])
        self.head = JournalHead(entry.sequence, entry.hash)

    def keep(self, content: Staged | bytes) -> str:
        """Put a file in the store, and give its SHA-256."""
        staged = content if isinstance(content, Staged) else self.staging.content(content)
        known = self.db.get(StoredFile, staged.sha256)
        if known is None:
            self._admitted.append(staged.sha256)
            self.db.add(StoredFile(sha256=staged.sha256, size=staged.size))
            self.db.flush()
        if staged.path.exists():
            self._files.admit(staged)
        return staged.sha256

    def remove_new_files(self) -> None:
        for sha256 in self._admitted:
            self._files.remove(sha256)


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()
        self.config: LabConfig = read_config(self.folder)
        if not (self.folder / DATABASE_NAME).is_file():
            raise LabError(f"{self.folder / DATABASE_NAME} is missing; restore it from a backup")
        self.files = FileStore(self.folder / "files")
        self.engine = open_engine(self.folder)
        with self._plain_errors():
            ensure_current(self.engine, self.folder)

    def close(self) -> None:
        self.engine.dispose()

    @contextmanager
    def reading(self) -> Iterator[Database]:
        """One consistent view of the records. It blocks no writer."""
        with self._plain_errors(), Database(self.engine) as db:
            yield db

    @contextmanager
    def writing(self, actor: str) -> Iterator[Transaction]:
        """Holds the lab's one write lock. On any failure no row and no new file is left."""
        with (
            self._plain_errors(),
            Staging(self.files) as staging,
            Database(for_writing(self.engine), expire_on_commit=False) as db,
        ):
            transaction = Transaction(db, self.files, staging, actor)
            try:
                yield transaction
                db.flush()
            except BaseException:
                transaction.remove_new_files()
                raise
            db.commit()

    @contextmanager
    def _plain_errors(self) -> Iterator[None]:
        try:
            yield
        except IntegrityError as error:
            raise LabError(f"the database refused the change: {error.orig}") from error
        except DBAPIError as error:
            raise LabError(f"the database of {self.folder} failed: {error.orig}") from error
