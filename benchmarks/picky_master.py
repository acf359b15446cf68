"""The real master, which does itself any dense work that its file CODED_ALS_KEPT_BACK names."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from common.launch import launch

if TYPE_CHECKING:
    from fastapi import FastAPI


def create_app(settings: Any) -> "FastAPI":
    from coded_als.planning.estimate import DenseWork
    from master_service.api import app

    is_large, path = DenseWork.is_large, Path(os.environ["CODED_ALS_KEPT_BACK"])

    def is_offered(work: DenseWork, workload: Any) -> bool:
        kind = "basis" if work.held_bytes else "scores"
        return kind not in path.read_text() and is_large(work, workload)

    DenseWork.is_large = is_offered  # type: ignore[method-assign,assignment]
    return app.create_app(settings)


if __name__ == "__main__":
    launch("master_service.settings:MasterSettings", "__main__:create_app")
