"""One's own password and tokens, and the admin's list of accounts."""

from typing import Annotated, Any

from fastapi import Form, HTTPException, Response

from metrology.errors import InputError
from metrology.records.tables import ROLES
from metrology.web.access import needs, page_router
from metrology.web.accounts import SHORTEST_PASSWORD
from metrology.web.pages.login import is_password, start_login
from metrology.web.rendering import redirect, render
from metrology.web.site import Typed, Visit, Visiting, looked_up

router = page_router()


@router.get("/account")
@needs("viewer")
def own_account(visit: Visiting) -> Response:
    return _own_page(visit)


@router.post("/account/password")
@needs("viewer")
def change_password(
    visit: Visiting, current: Typed = "", password: Typed = "", again: Typed = ""
) -> Response:
    try:
        if not is_password(visit.request, visit.user.name, current):
            raise InputError("that is not your present password", field="current")
        if password != again:
            raise InputError("the two new passwords differ", field="again")
        visit.accounts.set_password(visit.user.name, password)
    except InputError as error:
        return _own_page(visit, error)
    return start_login(visit.request, visit.user.name, redirect("/account", done="password"))


@router.post("/account/tokens")
@needs("viewer")
def add_token(visit: Visiting, label: Typed = "") -> Response:
    response = _own_page(visit, new_token=visit.accounts.add_token(visit.user.name, label=label))
    response.headers["Cache-Control"] = "no-store"
    return response


@router.post("/account/tokens/revoke")
@needs("viewer")
def revoke_token(visit: Visiting, token: Annotated[int, Form()]) -> Response:
    with looked_up():
        visit.accounts.revoke_token(visit.user.name, token)
    return redirect("/account", done="revoked")


@router.get("/users")
@needs("admin")
def users(visit: Visiting) -> Response:
    return _page(visit, "users", users=visit.accounts.users(), typed={})


@router.post("/users")
@needs("admin")
def add_user(
    visit: Visiting, name: Typed = "", full_name: Typed = "", role: Typed = "", password: Typed = ""
) -> Response:
    try:
        visit.accounts.add(name, role=role, password=password, full_name=full_name)
    except InputError as error:
        typed = {"name": name, "full_name": full_name, "role": role}
        return _page(visit, "users", error, users=visit.accounts.users(), typed=typed)
    return redirect("/users", done="saved")


@router.get("/user")
@needs("admin")
def user_page(visit: Visiting, name: str) -> Response:
    with looked_up():
        return _page(visit, "user", typed=vars(visit.accounts.user(name)))


@router.post("/user")
@needs("admin")
def change_user(
    visit: Visiting,
    name: str,
    full_name: Typed = "",
    role: Typed = "",
    active: Typed = "",
    password: Typed = "",
) -> Response:
    with looked_up():
        visit.accounts.user(name)
    changes: dict[str, Any] = {"full_name": full_name, "role": role, "active": bool(active)}
    if role not in ROLES:
        raise HTTPException(422, f"the role is one of {', '.join(ROLES)}")
    try:
        # So the last admin cannot lock everybody out.
        if name == visit.user.name and (role != "admin" or not active):
            raise InputError("only another admin can take your role away", field="role")
        if password:
            visit.accounts.set_password(name, password)
        visit.accounts.change(name, **changes)
    except InputError as error:
        return _page(visit, "user", error, typed={"name": name, **changes})
    return redirect("/users", done="saved")


def _own_page(visit: Visit, error: InputError | None = None, new_token: str = "") -> Response:
    tokens = visit.accounts.tokens(visit.user.name)
    return _page(visit, "account", error, tokens=tokens, new_token=new_token)


def _page(visit: Visit, template: str, error: InputError | None = None, **values: Any) -> Response:
    mistakes = {error.field: str(error)} if error else {}
    values |= {"mistakes": mistakes, "roles": ROLES, "shortest": SHORTEST_PASSWORD}
    return render(visit.request, template, 422 if error else 200, **values)
