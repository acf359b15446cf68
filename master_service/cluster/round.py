"""The round: fan out, wait until the answers are enough, cancel the rest."""

import asyncio
import time
from collections.abc import Mapping
from contextlib import suppress

from master_service.cluster.courier import Courier
from master_service.cluster.faults import WorkerError, WrongAnswer
from master_service.cluster.policy.asking import Demand, End, next_step
from master_service.cluster.seats import Attempt, Outcome, Seat

# A round looks at its workers this often, since one being declared lost does not wake it.
_LOOK_AGAIN_SECONDS = 0.25


async def run_round(demand: Demand[object], couriers: Mapping[Seat, Courier]) -> Outcome:
    """Run one round to its end. A fault of the master's own, such as MemoryError, is raised."""
    outcome = Outcome(started=time.monotonic())
    requests: list[asyncio.Task[None]] = []
    news = asyncio.Event()

    def now() -> float:
        return time.monotonic() - outcome.started

    async def request(attempt: Attempt) -> None:
        courier = couriers[attempt.ask.seat]
        try:
            attempt.effort, attempt.result = await courier.answer(attempt.ask, outcome)
        except WorkerError as error:
            attempt.error = error
            if isinstance(error, WrongAnswer):
                courier.blame(error)
        attempt.ended = now()
        news.set()

    for seat, share in demand.spare_shares():
        couriers[seat].load_spare(share)
    try:
        async with asyncio.TaskGroup() as group:
            while not isinstance(step := next_step(demand, outcome.attempts, now()), End):
                outcome.attempts += step.attempts
                requests += [group.create_task(request(attempt)) for attempt in step.attempts]
                news.clear()
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(step.seconds, _LOOK_AGAIN_SECONDS)):
                        await news.wait()
            outcome.met, outcome.seconds = step.met, now()
            for straggler in requests:
                straggler.cancel()
    except ExceptionGroup as faults:
        raise faults.exceptions[0] from None  # callers know a fault by its own type
    return outcome
