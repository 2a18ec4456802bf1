"""Serves the live page. Its files hold nothing about the fabric, so they need no token."""

from importlib.resources import files

from fastapi import APIRouter
from starlette.responses import Response

from flowround_controller.engine.effects import RefusedError

# With no Trusted Types policy allowed, a browser refuses to turn any string into markup.
POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'"
)
HEADERS = {
    "Content-Security-Policy": POLICY,
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}
MEDIA_TYPES = {
    "html": "text/html",
    "css": "text/css",
    "js": "text/javascript",
    "svg": "image/svg+xml",
}


def page_routes() -> APIRouter:
    """The files are read once, so that no request reaches the disk."""
    routes = APIRouter(include_in_schema=False)
    assets = {
        file.name: (file.read_bytes(), media_type)
        for file in (files(__package__) / "static").iterdir()
        if (media_type := MEDIA_TYPES.get(file.name.rpartition(".")[2]))
    }

    @routes.get("/static/{name}")
    async def asset(name: str) -> Response:
        if name not in assets:
            raise RefusedError(404, "the page has no such file")
        content, media_type = assets[name]
        return Response(content, headers=HEADERS, media_type=media_type)

    @routes.get("/")
    async def page() -> Response:
        return await asset("index.html")

    return routes
