import asyncio
from contextlib import contextmanager
from types import SimpleNamespace

import pytest


@pytest.fixture
def inside(monkeypatch):
    """Gives a context in which the master's modules have a world's clock and its workers."""
    monkeypatch.setattr("master_service.cluster.schemes.blocks._LEAST_PART_ENTRIES", 40)
    monkeypatch.setattr("master_service.cluster.schemes.blocks._PANEL_BYTES", 2000)
    monkeypatch.setattr("master_service.cluster.slot_client.in_daemon_thread", asyncio.to_thread)
    monkeypatch.setattr("master_service.cluster.membership.pool.log.disabled", True)
    monkeypatch.setattr("coded_als.planning.costs.fetch_work", lambda _: 0)  # so exchanging pays
    monkeypatch.setattr("coded_als.planning.costs.LEAST_KEPT_BYTES", 0)
    monkeypatch.setattr("master_service.backend.basis._PANEL_VECTORS", 9)

    @contextmanager
    def inside(world):
        async def resolve(_):
            return list(world.machines)

        clock = SimpleNamespace(monotonic=world.loop.time)
        for module in ("coordinator", "slot_client", "membership.pool"):
            monkeypatch.setattr(f"master_service.cluster.{module}.time", clock)
        monkeypatch.setattr("master_service.cluster.membership.pool.resolve", resolve)
        world.begin()
        try:
            yield world
        finally:
            world.end()

    return inside
