"""The register: assets, their labels, and customers."""

from functools import partial

import segno
from fastapi import HTTPException, Response

from metrology.errors import InputError
from metrology.records.register import AssetEntry
from metrology.web import lookups
from metrology.web.access import needs, page_router
from metrology.web.drift import drift_view
from metrology.web.forms.parts import Entry, Group, group_of, model_group
from metrology.web.forms.reading import Form, filled, submitted
from metrology.web.rendering import PageNumber, paged, redirect, render, url
from metrology.web.site import Posted, Visit, Visiting, looked_up

router = page_router()
_HISTORY_ROWS = 15
_ASSET = model_group(AssetEntry).changed(
    tag={"hint": "It cannot be changed later"},
    serial={"label": "Serial number"},
    owner={"hint": "A customer; blank for the lab's own"},
    interval_months={"label": "Interval / months", "hint": "Between calibrations"},
    source_type={"label": "Type of source"},
    properties={"hint": "Stated values that procedures use, such as emissivity."},
)
_CUSTOMER = group_of(
    "",
    "",
    Entry("name", "Name", required=True),
    Entry("address", "Address", "Printed on certificates issued from now on", "lines"),
    Entry("contact", "Contact"),
)


@router.get("/assets")
@needs("viewer")
def assets(visit: Visiting, search: str = "", page: PageNumber = 1) -> Response:
    listed = paged(partial(visit.lab.assets, search=search.strip()), page)
    return render(visit.request, "assets", listed=listed)


@router.get("/asset")
@needs("viewer")
def asset(visit: Visiting, tag: str, page: PageNumber = 1) -> Response:
    with looked_up():
        entry = visit.lab.asset(tag)
    history = paged(partial(visit.lab.certificates, tag=tag), page, _HISTORY_ROWS)
    drift = drift_view(visit.lab, tag, most_figures=2)
    return render(visit.request, "asset", asset=entry, history=history, drift=drift)


@router.get("/asset/label")
@needs("viewer")
def label(visit: Visiting, tag: str) -> Response:
    with looked_up():
        entry = visit.lab.asset(tag)
    base = (visit.site.public_url or str(visit.request.base_url)).rstrip("/")
    address = base + url("/asset", tag=tag)
    latest = visit.lab.certificates(tag=tag, state="issued", limit=1)
    return render(
        visit.request,
        "label",
        asset=entry,
        latest=latest[0] if latest else None,
        address=address,
        code=segno.make_qr(address).svg_data_uri(omitsize=True, light="#fff"),
    )


@router.get("/asset/edit")
@needs("technician")
def asset_form(visit: Visiting, tag: str = "") -> Response:
    with looked_up():
        content = visit.lab.asset(tag).model_dump() if tag else {}
    return _form_page(visit, "asset_form", filled(_without(_ASSET, tag and "tag"), content), tag)


@router.post("/asset/edit")
@needs("technician")
def save_asset(visit: Visiting, posted: Posted, tag: str = "") -> Response:
    form = submitted(_without(_ASSET, tag and "tag"), posted)
    content = form.content()
    saved = tag or content.pop("tag", "")
    if tag:
        with looked_up():
            visit.lab.asset(tag)
    elif saved and _is_known(visit, saved):
        form.note(f"the register has an asset {saved} already", "tag")
    if not form.mistakes:
        # A field that was cleared goes back to its default, and not to what it was.
        defaults = AssetEntry(tag="-", name="-", kind="source").model_dump(exclude={"tag"})
        try:
            visit.lab.save_asset(saved, **defaults | content)
        except InputError as error:
            form.note(str(error), error.field)
        else:
            return redirect("/asset", tag=saved, done="saved")
    return _form_page(visit, "asset_form", form, tag)


@router.get("/customers")
@needs("viewer")
def customers(visit: Visiting, search: str = "", page: PageNumber = 1) -> Response:
    listed = paged(partial(lookups.customers, visit.lab, search=search.strip()), page)
    return render(visit.request, "customers", listed=listed)


@router.get("/customer/edit")
@needs("technician")
def customer_form(visit: Visiting, name: str = "") -> Response:
    known = lookups.customer(visit.lab, name)
    if name and known is None:
        raise HTTPException(404, f"there is no customer '{name}'")
    form = filled(_without(_CUSTOMER, name and "name"), known.model_dump() if known else {})
    return _form_page(visit, "customer_form", form, name)


@router.post("/customer/edit")
@needs("technician")
def save_customer(visit: Visiting, posted: Posted, name: str = "") -> Response:
    form = submitted(_without(_CUSTOMER, name and "name"), posted)
    content = form.content()
    saved = name or content.pop("name", "")
    if not name and lookups.customer(visit.lab, saved):
        form.note(f"there is a customer {saved} already", "name")
    if form.mistakes:
        return _form_page(visit, "customer_form", form, name)
    visit.lab.save_customer(saved, **content)
    return redirect("/customers", done="saved")


def _without(layout: Group, fixed: str) -> Group:
    """What names a record is typed only when it is new."""
    return group_of("", "", *(part for name, part in layout.parts.items() if name != fixed))


def _is_known(visit: Visit, tag: str) -> bool:
    try:
        visit.lab.asset(tag)
    except InputError:
        return False
    return True


def _form_page(visit: Visit, template: str, form: Form, known: str) -> Response:
    return render(visit.request, template, 422 if form.mistakes else 200, form=form, known=known)
