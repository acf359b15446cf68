"""The least that a FastAPI worker could be."""

from fastapi import FastAPI, Request, Response

from common.launch import launch


def create_app(_: object) -> FastAPI:
    app = FastAPI()

    @app.post("/")
    async def echo(request: Request) -> Response:
        return Response(await request.body())

    return app


if __name__ == "__main__":
    launch("worker_service.settings:WorkerSettings", "__main__:create_app")
