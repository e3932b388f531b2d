"""Tables of assets, and other labs' certificates, from uploaded files."""

from pathlib import Path
from typing import Literal

from fastapi import Response

from metrology.errors import InputError
from metrology.web.access import needs, page_router
from metrology.web.calibrating import idle_workspace
from metrology.web.rendering import render
from metrology.web.site import Posted, Visit, Visiting
from metrology.web.uploads import keep_uploads
from metrology.workflow.importing import Imported

router = page_router()


@router.get("/import")
@needs("technician")
def import_page(visit: Visiting) -> Response:
    return render(visit.request, "import", imported=None, mistakes={}, tag="")


@router.post("/import/assets")
@needs("technician", uploads=True)
def import_assets(visit: Visiting, posted: Posted) -> Response:
    return _import(visit, posted, "assets")


@router.post("/import/certificates")
@needs("signatory", uploads=True)
def import_certificates(visit: Visiting, posted: Posted) -> Response:
    """An imported certificate enters budgets with no further review, so it takes a signatory."""
    return _import(visit, posted, "certificates")


def _import(visit: Visit, posted: Posted, kind: Literal["assets", "certificates"]) -> Response:
    workspace, tag = idle_workspace(visit), str(posted.get("tag", "")).strip()
    try:
        keep_uploads(workspace, posted.getlist("files"), kind)
        tables = keep_uploads(workspace, posted.getlist(kind), kind)
        if len(tables) != 1:
            raise InputError("choose one file to import")
        imported = _imported(visit, kind, workspace.path(tables[0]), tag)
    except InputError as error:
        mistakes = {kind: workspace.plain(error)}
        return render(visit.request, "import", 422, imported=None, mistakes=mistakes, tag=tag)
    finally:
        visit.site.workspaces.remove(workspace)
    return render(visit.request, "import", imported=imported, mistakes={}, tag="")


def _imported(visit: Visit, kind: str, table: Path, tag: str) -> Imported:
    if kind == "assets":
        return visit.lab.import_assets(table)
    return visit.lab.import_certificates(table, tag=tag or None, confined=True)
