"""Making a lab and looking after it."""

from pathlib import Path
from typing import Self

from metrology.lab.base import FilePath, LabBase


class UpkeepMethods(LabBase):
    @classmethod
    def create(cls, folder: FilePath, *, name: str, address: str) -> Self:
        """An empty lab with a self-signed key, whose public certificate is `keys/lab.pem`."""
        from metrology.workflow.founding import found_lab

        found_lab(Path(folder), name=name, address=address)
        lab = cls(folder)
        with lab._store.writing(lab._actor) as tx:
            tx.record("created", "lab", after={"name": name, "address": address})
        return lab
