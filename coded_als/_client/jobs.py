"""The calls of `Client` that upload data, run jobs and download their models."""

import io
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, Any, BinaryIO
from urllib.parse import quote

from coded_als import api
from coded_als._client.connection import id_of, path_of, pieces_of
from coded_als._client.housekeeping import Housekeeping
from coded_als.base.errors import ApiError, CodedALSError
from coded_als.base.polars_calls import with_polars
from coded_als.model import Model
from coded_als.remote import located
from coded_als.schema.base import checked
from coded_als.sources import as_file, counts_columns, file_name, options_for

if TYPE_CHECKING:
    import polars

Progress = Callable[[api.Job], None]
_RESTART_SECONDS = 60  # how long `wait` bears with a master that does not answer


class Jobs(Housekeeping):
    """The base of `Client` that has one method for each route of uploads and jobs."""

    def upload(
        self,
        data: object,
        *,
        items: object = None,
        item_options: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> api.Dataset:
        """Store a file, an array, a SciPy sparse matrix, or a pandas or Polars frame.

        A folder, a pattern or a list of paths gives the parts of one table. So does an s3://
        address, and a postgresql:// one gives the rows of `query`. `options` are the
        fields of `api.UploadOptions`. `items` and `item_options` go to `upload_items`. With
        `extends`, data of None adds only the stored events of that name.
        """
        data, options = located(data, options)
        items, item_options = located(items, item_options or {})
        overrides = options_for(
            data, checked(api.UploadOptions, {"file_name": file_name(data)} | options)
        )
        with ExitStack() as files:  # a table that is not there should not cost a long upload
            table = None if items is None else files.enter_context(as_file(items))
            query = overrides.model_dump(exclude_none=True, exclude={"name"} if table else None)
            file: BinaryIO = io.BytesIO()
            if data is None and overrides.extends:
                query["events_only"] = True
            else:
                file = files.enter_context(as_file(data, by_position=counts_columns(overrides)))
            dataset = self._call(
                api.Dataset, "POST", "/v1/datasets", params=query, content=pieces_of(file)
            )
            if not table:
                return dataset
            try:
                self.upload_items(dataset, table, **item_options or {})
                if (
                    dataset.extends_name
                    and self.dataset(dataset.extends_name).id != dataset.extends
                ):
                    raise CodedALSError(
                        f"{dataset.extends_name!r} has moved meanwhile; send the file again"
                    )
            except CodedALSError:
                with suppress(CodedALSError):
                    self.delete_dataset(dataset)
                raise
        if overrides.name:  # only now, so that a refused table changes nothing
            self.name_dataset(overrides.name, dataset)
        return self.dataset(dataset)

    def upload_items(self, dataset: api.Dataset | str, data: object, **options: Any) -> api.Dataset:
        """Give a dataset a table of item ids, titles and attributes, for its later models.

        `data` is whatever `upload` takes, and `options` are the fields of `api.ItemOptions`.
        """
        data, options = located(data, options)
        query = checked(api.ItemOptions, options).model_dump(exclude_none=True)
        with as_file(data) as file:
            path = path_of("datasets", dataset, "/items")
            return self._call(api.Dataset, "PUT", path, params=query, content=pieces_of(file))

    def entries(self, dataset: api.Dataset | str) -> "polars.DataFrame":
        """Return a dataset as it was read, with the columns user, item, value and any time."""
        import polars

        return with_polars(
            polars.read_parquet, self._send("GET", path_of("datasets", dataset, "/entries")).content
        )

    def events(self, dataset: api.Dataset | str) -> "polars.DataFrame":
        """Return every row of a dataset, by user and in order of time.

        The columns are user, item, value, time and basket. A name gives its stored events too.
        """
        import polars

        return polars.read_parquet(
            self._send("GET", path_of("datasets", dataset, "/events")).content
        )

    def submit(
        self, dataset: api.Dataset | str, *, idempotency_key: str | None = None, **options: Any
    ) -> api.Job:
        """Queue a job. `options` are the fields of `api.JobSpec`."""
        spec = checked(api.JobSpec, options | {"dataset": id_of(dataset)})
        headers = {"idempotency-key": quote(idempotency_key)} if idempotency_key else {}
        body = spec.model_dump(exclude_defaults=True)  # `tune.fixed` names any that were stated
        return self._call(api.Job, "POST", "/v1/jobs", json=body, headers=headers)

    def job(self, job: api.Job | str) -> api.Job:
        """Return a job's present state."""
        return self._call(api.Job, "GET", path_of("jobs", job))

    def wait(
        self,
        job: api.Job | str,
        *,
        timeout: float | None = None,
        progress: Progress | None = None,
    ) -> api.Job:
        """Return the job once it has ended, whether or not it succeeded.

        Waits through a restart of the master. Raises TimeoutError after `timeout` seconds.
        """
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        heard = time.monotonic()
        while True:
            wait = max(0, min(0.2 if progress else 5, deadline - time.monotonic()))
            try:
                latest = self._call(api.Job, "GET", path_of("jobs", job), params={"wait": wait})
            except CodedALSError as error:
                is_refusal = isinstance(error, ApiError) and error.status < 500
                if is_refusal:
                    raise
                if time.monotonic() > min(deadline, heard + _RESTART_SECONDS):
                    said = (
                        f"{error}. The job {id_of(job)} is not cancelled, and goes on once its "
                        "master runs: `coded-als jobs` then shows its state and its model"
                    )
                    if isinstance(error, ApiError):
                        raise ApiError(error.status, said) from None
                    raise CodedALSError(said) from error.__cause__
                time.sleep(0.2)
                continue
            heard = time.monotonic()
            if progress:
                progress(latest)
            if latest.ended:
                return latest
            if time.monotonic() >= deadline:
                raise TimeoutError(f"job {latest.id} is still {latest.state} after {timeout} s")

    def cancel(self, job: api.Job | str) -> api.Job:
        """Cancel a queued or running job, and return its state."""
        return self._call(api.Job, "POST", path_of("jobs", job, "/cancel"))

    def retry(self, job: api.Job | str) -> api.Job:
        """Queue a failed job again, from its checkpoint; or a cancelled job, from the start."""
        return self._call(api.Job, "POST", path_of("jobs", job, "/retry"))

    def rounds(self, job: api.Job | str, *, offset: int = 0) -> list[api.Round]:
        """Return a job's rounds so far, without the first `offset`."""
        rounds: list[api.Round] = []
        while True:
            query = {"offset": rounds[-1].number if rounds else offset, "limit": 1000}
            page = self._call(api.RoundPage, "GET", path_of("jobs", job, "/rounds"), params=query)
            rounds += page.rounds
            if not page.rounds or rounds[-1].number >= page.total:
                return rounds

    def download(self, model: api.ModelInfo | str) -> Model:
        """Return a model that the master stores, for use in this process."""
        return Model.load(
            io.BytesIO(self._send("GET", path_of("models", model, "/factors")).content)
        )

    def plan(self, **request: Any) -> api.PlanReport:
        """Return the plan that a job would get. Takes the fields of `api.PlanRequest`."""
        body = checked(api.PlanRequest, request).model_dump(exclude_defaults=True)
        return self._call(api.PlanReport, "POST", "/v1/plans", json=body)

    def workers(self) -> list[api.Worker]:
        """Return the workers that the master knows of, alive or not."""
        return self._call(api.WorkerList, "GET", "/v1/workers").workers

    def job_with_key(self, name: str, key: str) -> api.Job | None:
        """Return the job that holds a key for this name: it is unfinished, or has succeeded."""
        page = self._call(api.JobPage, "GET", "/v1/jobs", params={"name": name, "key": key})
        return next(iter(page.jobs), None)
