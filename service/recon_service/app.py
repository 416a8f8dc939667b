"""The web application."""

from importlib.metadata import version

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline

from recon_service.registry import Registry
from recon_service.routes import problems, second_looks, sessions, stream, volume


def create_app(registry: Registry) -> FastAPI:
    app = FastAPIOffline(
        title="liverecon",
        summary="CT reconstruction that works while the scanner turns.",
        version=version("liverecon"),
        redoc_url=None,
        responses=problems.DOCUMENTED,
        separate_input_output_schemas=False,
        swagger_ui_parameters={"validatorUrl": None},
    )
    app.state.registry = registry
    app.state.stopping = False
    problems.install(app)
    for module in (sessions, stream, volume, second_looks):
        app.include_router(module.router)

    @app.get("/healthz", tags=["service"])
    async def health() -> dict[str, str]:
        return {"status": "ok"}

    return app
