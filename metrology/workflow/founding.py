"""Make a new lab folder."""

import shutil
from pathlib import Path

from metrology.certificates.keys import create_key
from metrology.errors import InputError
from metrology.records.config import CONFIG_NAME, first_config
from metrology.records.engine import open_engine
from metrology.records.migrate import upgrade

_PARTS = ("keys", "files", "lab.db", "lab.db-wal", "lab.db-shm", CONFIG_NAME)


def found_lab(folder: Path, *, name: str, address: str) -> None:
    """The settings are written last: until they exist, the folder is not a lab."""
    config = first_config(name, address)
    for part in reversed(_PARTS):
        if (folder / part).exists():
            raise InputError(f"{folder} already holds {part}; choose another folder for a new lab")
    folder.mkdir(parents=True, exist_ok=True)
    engine = open_engine(folder)
    try:
        (folder / "files").mkdir()
        create_key(folder / "keys", name)
        upgrade(engine)
        engine.dispose()
        (folder / CONFIG_NAME).write_text(config, encoding="utf-8")
    except BaseException:
        engine.dispose()
        for path in (folder / part for part in _PARTS):
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)
        raise
