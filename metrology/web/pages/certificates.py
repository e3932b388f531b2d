"""Certificates and drafts: list, review, sign, send back, withdraw."""

from collections.abc import Callable
from functools import partial

from fastapi import Response
from fastapi.responses import FileResponse

from metrology.errors import InputError, IssueRefused, MetrologyError
from metrology.records.tables import STATES
from metrology.results import display
from metrology.web import signing
from metrology.web.access import needs, page_router
from metrology.web.lookups import raw_file, session_record
from metrology.web.rendering import PageNumber, paged, pdf_response, redirect, render, status_of
from metrology.web.site import Typed, Visit, Visiting, looked_up

router = page_router()


@router.get("/certificates")
@needs("viewer")
def certificates(
    visit: Visiting, search: str = "", state: str = "", tag: str = "", page: PageNumber = 1
) -> Response:
    fetch = partial(visit.lab.certificates, search=search.strip(), state=state, tag=tag)
    with looked_up():
        return render(visit.request, "certificates", listed=paged(fetch, page), states=STATES)


@router.get("/certificate")
@needs("viewer")
def certificate(visit: Visiting, number: str) -> Response:
    return _page(visit, number)


@router.get("/certificate/pdf")
@needs("viewer")
def certificate_pdf(visit: Visiting, number: str) -> Response:
    with looked_up():
        return pdf_response(visit.lab.pdf(number))


@router.get("/raw")
@needs("viewer")
def raw(visit: Visiting, id: int, name: str) -> Response:
    """Always as a download: a browser must not take an uploaded file for a page of ours."""
    with looked_up():
        path = raw_file(visit.lab, id, name)
    saved_as = name.rpartition("/")[2]
    return FileResponse(path, media_type="application/octet-stream", filename=saved_as)


@router.post("/certificate/withdraw")
@needs("signatory")
def withdraw(visit: Visiting, number: str, reason: Typed = "") -> Response:
    def act() -> Response:
        visit.lab.withdraw(number, reason=reason)
        return redirect("/certificate", number=number)

    return _attempt(visit, number, act, "withdraw", reason)


@router.get("/drafts/{draft}")
@needs("viewer")
def draft_page(visit: Visiting, draft: int) -> Response:
    with looked_up():
        number = session_record(visit.lab, draft).number
    return redirect("/certificate", number=number) if number else _page(visit, draft)


@router.get("/drafts/{draft}/pdf")
@needs("viewer")
def draft_pdf(visit: Visiting, draft: int) -> Response:
    with looked_up():
        return pdf_response(visit.lab.pdf(draft))


@router.post("/drafts/{draft}/sign")
@needs("signatory")
def sign(visit: Visiting, draft: int, deviation: Typed = "") -> Response:
    def act() -> Response:
        number = signing.sign(visit, draft, deviation).certificate
        return redirect("/certificate", number=number, done="signed")

    return _attempt(visit, draft, act, "sign", deviation)


@router.post("/drafts/{draft}/send-back")
@needs("signatory")
def send_back(visit: Visiting, draft: int, reason: Typed = "") -> Response:
    def act() -> Response:
        visit.lab.send_back(draft, reason=reason)
        return redirect(f"/drafts/{draft}")

    return _attempt(visit, draft, act, "send-back", reason)


@router.post("/drafts/{draft}/discard")
@needs("technician")
def discard(visit: Visiting, draft: int, reason: Typed = "") -> Response:
    signing.discard(visit, draft, reason)
    return redirect("/certificates", done="discarded")


def _attempt(
    visit: Visit, which: str | int, act: Callable[[], Response], action: str, typed: str
) -> Response:
    """A refusal comes back on the same page, beside what was typed."""
    try:
        return act()
    except (InputError, IssueRefused) as error:
        return _page(visit, which, error, {action: typed})


def _page(
    visit: Visit,
    which: str | int,
    error: MetrologyError | None = None,
    typed: dict[str, str] | None = None,
) -> Response:
    with looked_up():
        shown = visit.lab.show(which)
        figures = visit.lab.figures(which)
    result = shown.result
    tables = [display.quantities_table(result), *display.result_tables(result)]
    return render(
        visit.request,
        "certificate",
        status_of(error) if error else 200,
        shown=shown,
        record=session_record(visit.lab, shown.id),
        tables=[table for table in tables if table],
        decisions=display.decisions_table(result),
        budgets=display.budget_tables(result),
        figures=[(each, figures[each.name]) for each in result.figures if each.name in figures],
        barred=signing.is_barred_from_signing(visit, shown) and signing.OWN_WORK,
        may_discard=signing.may_discard(visit, shown),
        typed=typed or {},
        mistakes={action: str(error) for action in typed or {}},
    )
