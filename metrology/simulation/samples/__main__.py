"""Remake the simulated data files of the named procedures, or of all."""

import pkgutil
import sys
from importlib import import_module
from pathlib import Path

from metrology.shipped import shipped_folder

modules = [m.name for m in pkgutil.iter_modules([str(Path(__file__).parent)]) if m.name[0] != "_"]
for name in sys.argv[1:] or modules:
    folder = shipped_folder("fixtures") / "sessions" / name.replace("_", "-")
    folder.mkdir(exist_ok=True)
    import_module(f"{__package__}.{name.replace('-', '_')}").write(folder)
