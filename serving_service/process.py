"""What uvicorn calls in each serving process. Importing this module does not load NumPy."""

import multiprocessing
import os
import shutil
import threading

from fastapi import FastAPI

from common.launch import load_app
from serving_service.settings import ReplicaSettings


def start() -> FastAPI:
    threading.Thread(target=_end_with_supervisor, daemon=True).start()
    return load_app(ReplicaSettings.from_environment(), "serving_service.app:create_app")


def _end_with_supervisor() -> None:
    """uvicorn's processes outlive a parent that is killed, and would serve stale models forever."""
    if supervisor := multiprocessing.parent_process():
        supervisor.join()
        shutil.rmtree(os.environ["PROMETHEUS_MULTIPROC_DIR"], ignore_errors=True)
        os._exit(0)
