"""The real master, which gives the workers an exchange or dense algebra however small it is.

It codes a job of rank 14 in two blocks of rows. A file in the folder CODED_ALS_FAULTS that is named
after a product lists the workers' process ids to freeze just before that product's next round.
"""

import os
import signal
from pathlib import Path

from common.launch import launch


def freezing_first(run):
    def wrapper(coordinator, product, *arguments, **options):
        folder = os.environ.get("CODED_ALS_FAULTS")
        if folder and (order := Path(folder, product)).exists():
            for pid in order.read_text().split():
                os.kill(int(pid), signal.SIGSTOP)
            order.unlink()
        return run(coordinator, product, *arguments, **options)

    return wrapper


def create_app(settings):
    from coded_als.planning import choice, costs
    from common import bodies
    from master_service.api import app
    from master_service.backend import basis
    from master_service.cluster.coordinator import Coordinator
    from tests.support.blocks import in_blocks

    bodies.STALLED_SECONDS = float(os.environ.get("CODED_ALS_STALLED_SECONDS", 60))
    costs.fetch_work = lambda _: 0
    costs.LEAST_KEPT_BYTES = 0
    choice.column_code = in_blocks(2, rank=14)
    basis._PANEL_VECTORS = 12
    Coordinator.is_faster = lambda coordinator, _: coordinator._state.workload.solver == "krylov"
    Coordinator.run = freezing_first(Coordinator.run)
    return app.create_app(settings)


if __name__ == "__main__":
    launch("master_service.settings:MasterSettings", "__main__:create_app")
