"""The API's routes, behind its guard."""

from importlib.metadata import version
from typing import Annotated, Any

from fastapi import FastAPI, Query, Request
from starlette.responses import JSONResponse, PlainTextResponse, Response

from flowround.threads import in_daemon_thread
from flowround_controller.api.guard import Guard, Quotas, answer
from flowround_controller.api.plain_http import flow_routes
from flowround_controller.controller import Controller
from flowround_controller.dashboard.commentary import Commentary
from flowround_controller.dashboard.metrics import CONTENT_TYPE, Metrics
from flowround_controller.dashboard.page import page_routes
from flowround_controller.engine.effects import RefusedError
from flowround_controller.fabric.writing import fabric_text
from flowround_controller.reloading import Reloader
from flowround_controller.status import Status
from flowround_scheduler.errors import InputError


def build_app(
    controller: Controller, reloader: Reloader, status: Status, token: str | None
) -> Guard:
    """Every route is `async`, so that only the loop's thread touches the engine."""
    # The usual documentation pages would load scripts from elsewhere.
    app = FastAPI(
        title="flowround",
        version=version("flowround"),
        openapi_url="/v1/openapi.json",
        docs_url=None,
        redoc_url=None,
    )
    quotas = Quotas(lambda: controller.engine.fabric.limits)
    metrics, commentary = Metrics(controller, status), Commentary(controller)
    app.include_router(flow_routes(controller, quotas))
    app.include_router(page_routes())

    @app.exception_handler(RefusedError)
    async def refuse(_: Request, refusal: RefusedError) -> Response:
        return answer(refusal)

    @app.get("/healthz")
    async def health() -> dict[str, str]:
        """Answers while the controller runs."""
        return {"status": "ok"}

    @app.get("/metrics", response_class=PlainTextResponse)
    async def scrape() -> Response:
        """Metrics in Prometheus's text format."""
        return Response(await metrics.scrape(), media_type=CONTENT_TYPE)

    @app.get("/v1/status")
    async def now(port: str = "", containing: str = "") -> JSONResponse:
        """Switches, ports, the matching and flows: all, or those on a port or with some text."""
        return JSONResponse(status.snapshot(port, containing))

    @app.get("/v1/rounds")
    async def rounds(after: Annotated[int | None, Query(ge=0)] = None) -> JSONResponse:
        """New matchings, rules and meters, in words. Ask again soon, with `next` as `after`."""
        return JSONResponse(commentary.read(after))

    @app.get("/v1/fabric")
    async def fabric() -> dict[str, str]:
        """The fabric as the text of a file, with the hosts that agents have brought."""
        try:
            return {"fabric": await in_daemon_thread(fabric_text, controller.engine.fabric)}
        except InputError as error:
            raise RefusedError(409, str(error)) from error

    @app.post("/v1/reload")
    async def reload() -> dict[str, Any]:
        """Read the fabric file again. A bad file is refused whole, with 422."""
        try:
            return vars(await reloader.reload())
        except InputError as error:
            raise RefusedError(422, str(error)) from error

    return Guard(app, token, quotas)
