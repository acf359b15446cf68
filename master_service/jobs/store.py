"""Jobs and their rounds in the database."""

from coded_als.api import Job, JobSpec, Round
from coded_als.base.errors import Conflict
from master_service.storage.database import Database, Table

_UNFINISHED = "json_extract(document, '$.state') IN ('queued', 'running')"


class JobStore(Table[Job]):
    """The table of jobs, with their idempotency keys and their rounds."""

    def __init__(self, database: Database) -> None:
        super().__init__(database, "job", Job)

    def add(self, job: Job, idempotency_key: str | None) -> None:
        with self.database.transaction():
            self.put(job)
            statement = "UPDATE jobs SET idempotency_key = ? WHERE id = ?"
            self.database.query(statement, idempotency_key, job.id)

    def repeated(self, spec: JobSpec, idempotency_key: str | None) -> Job | None:
        """Return the job of an earlier request with this Idempotency-Key, or `key` and name."""
        for job in self.select("WHERE idempotency_key = ?", idempotency_key):
            if job.spec.model_dump() | job.named != spec.model_dump():
                raise Conflict(f"this Idempotency-Key made {job.id}, which differs; use a new key")
            return job
        return self.with_key(spec.name, spec.key)

    def last_for(self, name: str) -> Job | None:
        """Return the newest job whose model was to get this name."""
        clause = "WHERE json_extract(document, '$.spec.name') = ? ORDER BY number DESC LIMIT 1"
        return next(iter(self.select(clause, name)), None)

    def with_key(self, name: str | None, key: str | None) -> Job | None:
        """Return the job that has this key and name, unless it failed or was cancelled."""
        clause = (
            "WHERE json_extract(document, '$.spec.key') = ? AND json_extract(document, "
            "'$.spec.name') IS ? AND json_extract(document, '$.state') "
            "NOT IN ('failed', 'cancelled')"
        )
        return next(iter(self.select(clause, key, name)), None) if key else None

    def unfinished(self) -> list[Job]:
        """Return the queued and running jobs, oldest first."""
        return self.select(f"WHERE {_UNFINISHED} ORDER BY number")

    def prunable(self) -> list[Job]:
        """Return the jobs, newest first, without those of which `prune` has left only the key."""
        return self.select(
            "WHERE EXISTS (SELECT 1 FROM rounds WHERE job = id) OR json_extract(document, "
            "'$.spec.key') IS NULL OR json_extract(document, '$.model') IS NULL "
            "ORDER BY number DESC"
        )

    def drop_rounds(self, job_id: str) -> None:
        self.database.query("DELETE FROM rounds WHERE job = ?", job_id)

    def mark_cancelling(self, job_id: str) -> None:
        """Set only `cancelling`, since the job's own thread may be changing the other fields."""
        marked = "json_set(document, '$.cancelling', json('true'))"
        with self.database.transaction():
            statement = f"UPDATE jobs SET document = {marked} WHERE id = ? AND {_UNFINISHED}"
            self.database.query(statement, job_id)

    def add_round(self, job_id: str, record: Round) -> None:
        statement = "INSERT INTO rounds VALUES (?, ?, ?)"
        self.database.query(statement, job_id, record.number, record.model_dump_json())

    def slowest_rounds(self, job_id: str, limit: int, offset: int) -> list[Round]:
        statement = (
            "SELECT document FROM rounds WHERE job = ? "
            "ORDER BY json_extract(document, '$.seconds') DESC LIMIT ? OFFSET ?"
        )
        rows = self.database.query(statement, job_id, limit, offset)
        return [Round.model_validate_json(document) for (document,) in rows]

    def rounds(self, job_id: str, limit: int, offset: int) -> list[Round]:
        statement = (
            "SELECT document FROM rounds WHERE job = ? AND number > ? ORDER BY number LIMIT ?"
        )
        rows = self.database.query(statement, job_id, offset, limit)
        return [Round.model_validate_json(document) for (document,) in rows]
