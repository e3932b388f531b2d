"""The OpenAPI schema, which anyone may read."""

from fastapi import Request, Response
from fastapi.responses import JSONResponse

from metrology.web.access import needs, page_router

router = page_router()


@router.get("/openapi.json")
@needs("anyone")
def openapi(request: Request) -> Response:
    return JSONResponse(request.app.openapi())
