"""The real master, which gives the workers an exchange or dense algebra however small it is.

It codes a job of rank 14 in two blocks of rows.
"""

import os

from common.launch import launch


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
    return app.create_app(settings)


if __name__ == "__main__":
    launch("master_service.settings:MasterSettings", "__main__:create_app")
