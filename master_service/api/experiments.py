"""Routes that start, report on and stop experiments, and the overview that shows them."""

import asyncio
import sqlite3
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

from fastapi import APIRouter
from fastapi.concurrency import run_in_threadpool

from coded_als import api
from coded_als.base.errors import NotFound
from coded_als.evaluation.sequential import interval, is_mismatch
from coded_als.schema.base import Name
from common.bodies import BoundedRoute
from common.logs import log
from common.serving.splits import EXPOSURES_PATH, Exposed, other_arm
from master_service.api.state import Master, MasterState
from master_service.storage.folder import DataFolder

router = APIRouter(tags=["experiments"], route_class=BoundedRoute)
_PATH = "/v1/models/{id}/experiment"
_WATCH_SECONDS = 60


@router.put(_PATH)
def start_experiment(id: Name, request: api.ExperimentRequest, master: Master) -> api.Experiment:
    """Answer a share of this name's users from another model. Other values start it anew."""
    folder = master.folder
    with folder.renaming():
        for model in (id, request.model):
            folder.models.get(model)
        folder.experiments.start(id, request.model, request.share)
    return _report(folder, id)


@router.get(_PATH)
async def get_experiment(id: Name, master: Master) -> api.Experiment:
    """Report what each arm's users have taken, and whether one model is surely better."""
    await master.folder.served.exposures.send(partial(_store, master.folder))
    return await run_in_threadpool(_report, master.folder, id)


@router.delete(_PATH, status_code=204)
def stop_experiment(id: Name, master: Master) -> None:
    """Answer all users from the name's own model again, and delete the experiment's records."""
    with master.folder.renaming():
        master.folder.experiments.stop(master.folder.experiments.get(id).name)


@router.post(EXPOSURES_PATH, include_in_schema=False, status_code=204)
def add_exposures(exposed: Exposed, master: Master) -> None:
    master.folder.experiments.add_users(exposed)


@router.get("/v1/overview", tags=["cluster"])
def overview(master: Master) -> api.Overview:
    """Return each name's model and last job, the replicas, and the running experiments."""
    models, jobs = master.folder.models, master.queue.store
    with master.folder.database.lock:
        names = [
            api.ServedName(
                name=name, model=models.described(models.get(name)), last_job=jobs.last_for(name)
            )
            for name in sorted(models.names)
        ]
    experiments = _reports(master.folder)
    return api.Overview(names=names, replicas=master.replicas.all(), experiments=experiments)


async def watch_experiments(master: MasterState) -> None:
    """Store who has asked, and see to it that a winner is logged even if nobody looks."""

    async def look() -> None:
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            with suppress(sqlite3.Error):
                await run_in_threadpool(_reports, master.folder)

    store = partial(_store, master.folder)
    await asyncio.gather(master.folder.served.exposures.keep_sending(store), look())


async def _store(folder: DataFolder, exposed: Exposed) -> None:
    await run_in_threadpool(folder.experiments.add_users, exposed)


def _reports(folder: DataFolder) -> list[api.Experiment]:
    reports = []
    for name in folder.experiments.running:
        with suppress(NotFound):  # it has just been stopped
            reports.append(_report(folder, name))
    return reports


def _report(folder: DataFolder, name: str) -> api.Experiment:
    with folder.database.lock:
        running = folder.experiments.get(name)
        models = [folder.served.version(each).model for each in (name, other_arm(name))]
    counted, shares = folder.experiments.sums(running), (1 - running.share, running.share)
    arms = [
        api.Arm(
            model=model,
            share=share,
            users=sums.users,
            takers=takers,
            events=sums.events,
            events_per_user=sums.events / sums.users if sums.users else None,
        )
        for model, share, (sums, takers) in zip(models, shares, counted, strict=True)
    ]
    (own, _), (other, _) = counted
    report = api.Experiment(
        name=name,
        model=running.model,
        share=running.share,
        started=datetime.fromtimestamp(running.started, UTC),
        arms=arms,
        interval=interval(own, other),
    )
    if own.users and other.users:
        report.difference = other.events / other.users - own.events / own.users
    if is_mismatch(own.users, other.users, running.share):
        report.warnings.append(
            f"the other arm has {other.users / (own.users + other.users):.1%} of the users, which "
            f"does not fit its share of {running.share:.1%}, so no winner is named; check that "
            "lists are asked for under the name, with the same ids as the events have"
        )
    elif report.interval and not report.interval[0] <= 0 <= report.interval[1]:
        report.winner = models[report.interval[0] > 0]
        if not running.announced and folder.experiments.announce(running):
            log.info("the experiment under %s is decided: %s wins", name, report.winner)
    return report
