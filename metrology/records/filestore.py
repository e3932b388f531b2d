"""Files kept under the SHA-256 of their content."""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from metrology.errors import LabError


@dataclass(frozen=True)
class Staged:
    """Content that is safely on disk but not yet in the store."""

    path: Path
    sha256: str
    size: int


class FileStore:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def path(self, sha256: str) -> Path:
        return self.folder / sha256[:2] / sha256

    def is_intact(self, sha256: str) -> bool:
        return self.path(sha256).is_file() and file_hash(self.path(sha256)) == sha256

    def checked_path(self, sha256: str) -> Path:
        if not self.is_intact(sha256):
            raise LabError(
                f"the stored file {self.path(sha256)} is missing or changed; run `metrology "
                "audit`, and restore the file from a backup"
            )
        return self.path(sha256)

    def read(self, sha256: str) -> bytes:
        return self.checked_path(sha256).read_bytes()

    def admit(self, staged: Staged) -> None:
        target = self.path(staged.sha256)
        if not target.parent.is_dir():
            target.parent.mkdir()
            sync_folder(self.folder)
        staged.path.replace(target)
        sync_folder(target.parent)

    def remove(self, sha256: str) -> None:
        target = self.path(sha256)
        target.unlink(missing_ok=True)
        if target.parent.is_dir() and not any(target.parent.iterdir()):
            target.parent.rmdir()


class Staging:
    """A scratch folder on the store's disk. Large files are copied here before any lock."""

    def __init__(self, store: FileStore) -> None:
        self._store = store
        self._folder: Path | None = None

    def __enter__(self) -> "Staging":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)

    def write(self, fill: Callable[[IO[bytes]], object]) -> Staged:
        if self._folder is None:
            self._folder = Path(tempfile.mkdtemp(dir=self._store.folder, prefix="incoming-"))
        path = self._folder / os.urandom(8).hex()
        with path.open("wb") as stream:
            fill(stream)
            stream.flush()
            os.fsync(stream.fileno())
        return Staged(path, file_hash(path), path.stat().st_size)

    def content(self, content: bytes) -> Staged:
        return self.write(lambda stream: stream.write(content))

    def copy(self, source: Path) -> Staged:
        with source.open("rb") as original:
            return self.write(lambda stream: shutil.copyfileobj(original, stream))


def file_hash(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def sync_folder(folder: Path) -> None:
    """Make a rename survive a power cut. Windows has no such call, and needs none."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_whole(path: Path, content: bytes) -> None:
    """Write a file so that no reader ever sees half of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{os.urandom(8).hex()}.part")
    try:
        scratch.write_bytes(content)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
