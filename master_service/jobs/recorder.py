"""Writes down what a running job does."""

from collections.abc import Sequence

from prometheus_client import Counter, Histogram

from coded_als.api import Answer, Job, Plan, Round
from coded_als.training.running import Record
from common.logs import context, log
from common.middleware import SECONDS_BUCKETS
from master_service.cluster.faults import WrongAnswer
from master_service.cluster.values import Attempt, Outcome, Slot
from master_service.jobs.admission import Ticket
from master_service.jobs.store import JobStore

_ROUND_SECONDS = Histogram(
    "coded_als_round_seconds",
    "Until a round has enough answers.",
    ["product"],
    buckets=SECONDS_BUCKETS,
)
_BYTES = Counter("coded_als_round_bytes", "Operands and answers, without shares.", ["direction"])
_REPLANS = Counter("coded_als_replans", "Plans made anew because workers came or went.")


class Recorder(Record):
    """Keeps a running job's record current, in the database and in the metrics."""

    def __init__(self, job: Job, store: JobStore, ticket: Ticket) -> None:
        super().__init__(job, self._save)
        self._store, self._ticket = store, ticket

    def planned(self, plan: Plan, *, is_first: bool) -> None:
        is_routine = is_first and self.job.phase == "search"  # every trial has a plan of its own
        (log.debug if is_routine else log.info)("plan: %s", plan.reason)
        _REPLANS.inc(not is_first)
        self.job.replans += not is_first
        self.job.plan = plan
        self._ticket.cover(plan)
        self.publish()

    def waiting(self, cause: str | None) -> None:
        if cause != self.job.waiting_for:
            self.clock()
            self.job.waiting_for = cause
            self.publish()

    def round_ended(
        self, product: str, threshold: int, outcome: Outcome, slots: Sequence[Slot]
    ) -> None:
        asked = {attempt.request.slot for attempt in outcome.attempts}
        record = Round(
            number=self.job.rounds + 1,
            product=product,
            threshold=threshold,
            started=round(outcome.started - self._began, 6),
            seconds=round(outcome.seconds, 6),
            decoded=outcome.met,
            bytes_sent=outcome.bytes_sent,
            bytes_received=outcome.bytes_received,
            iteration=self.job.iteration,
            loss=self.job.loss,
            answers=[_answer(attempt, outcome) for attempt in outcome.attempts],
            passed_over=[s.worker.address for s in slots if s not in asked and s.worker.is_avoided],
        )
        self._report(record)
        for attempt, answer in zip(outcome.attempts, record.answers, strict=True):
            for counts in (self.job.answers, attempt.worker.answers):
                vars(counts)[answer.outcome] += 1
            if isinstance(attempt.error, WrongAnswer):
                self.note(f"worker {attempt.worker.address} was set aside: {attempt.error}")
        with self._store.database.transaction(synced=False):
            self._store.add_round(self.job.id, record)
            self.clock()
            self._store.put(self.job.model_copy(update={"rounds": record.number}))
        self.job.rounds = record.number  # only now, as a full disk would undo the transaction

    def _report(self, record: Round) -> None:
        """Add a round to the metrics and the log. A decoded round is logged only at debug level."""
        _ROUND_SECONDS.labels(record.product).observe(record.seconds)
        _BYTES.labels("sent").inc(record.bytes_sent)
        _BYTES.labels("received").inc(record.bytes_received)
        context.set({"job": self.job.id, "round": record.number})
        if record.decoded:
            late = sum(answer.outcome == "cancelled" for answer in record.answers)
            log.debug("%s decoded in %.4f s, %d cancelled", record.product, record.seconds, late)
        else:
            errors = {answer.worker: answer.error for answer in record.answers if answer.error}
            log.warning(
                "%s got too few good answers: %s", record.product, errors or "workers were lost"
            )

    def _save(self, job: Job) -> None:
        with self._store.database.transaction(synced=False):
            self._store.put(job)


def _answer(attempt: Attempt, outcome: Outcome) -> Answer:
    return Answer(
        worker=attempt.worker.address,
        block=attempt.request.block,
        outcome="failed" if attempt.error else "cancelled" if attempt.result is None else "used",
        asked=round(attempt.asked, 6),
        ended=round(outcome.seconds if attempt.ended is None else attempt.ended, 6),
        cpu_seconds=round(attempt.stats.cpu_seconds, 7) if attempt.stats else None,
        error=str(attempt.error) if attempt.error else None,
    )
