"""Checks on what the lab has issued."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from metrology.lab.base import FilePath, LabBase

if TYPE_CHECKING:
    from metrology.workflow.verifying import Verification


class AssuranceMethods(LabBase):
    def verify(
        self,
        pdf: FilePath | bytes,
        *,
        trust: FilePath | Sequence[FilePath] = (),
        recompute: bool = False,
    ) -> "Verification":
        """Check a PDF's signature and standing; with `recompute`, solve its raw data again."""
        from metrology.workflow.verifying import verify_pdf

        return verify_pdf(pdf, trust=trust, store=self._store, recompute=recompute)
