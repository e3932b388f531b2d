"""What needs attention, and the journal."""

from fastapi import Response

from metrology.web.access import needs, page_router
from metrology.web.rendering import PageNumber, page_of, paged, render
from metrology.web.site import Visiting

router = page_router()
_ROWS = 8
_SOON_DAYS = 60


@router.get("/")
@needs("viewer")
def dashboard(visit: Visiting) -> Response:
    lab, checks = visit.lab, visit.site.checks
    checks.refresh()
    return render(
        visit.request,
        "dashboard",
        most=_ROWS,
        empty=not lab.assets(limit=1),
        due=checks.due()[: _ROWS + 1],
        soon=_SOON_DAYS,
        drafts=lab.certificates(state="draft", limit=_ROWS + 1),
        jobs=visit.site.jobs.pending(visit.user.name),
        checks=checks,
    )


@router.get("/due")
@needs("viewer")
def due(visit: Visiting, page: PageNumber = 1) -> Response:
    return render(visit.request, "due", listed=page_of(visit.site.checks.due(), page))


@router.get("/due.ics")
@needs("viewer")
def due_calendar(visit: Visiting) -> Response:
    return Response(visit.lab.due_calendar(), media_type="text/calendar")


@router.get("/journal")
@needs("viewer")
def journal(visit: Visiting, page: PageNumber = 1) -> Response:
    return render(visit.request, "journal", listed=paged(visit.lab.journal, page))
