"""`Client`, which offers the master's HTTP routes as Python calls."""

import io
import os
import ssl
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Self, TypeVar
from urllib.parse import quote

import httpx
from pydantic import BaseModel, ValidationError

from coded_als import api
from coded_als._errors import ApiError, JobFailed, checked
from coded_als._model import Model
from coded_als._uploads import as_file, counts_columns
from coded_als.internal.errors import CodedALSError

if TYPE_CHECKING:
    import polars

_Document = TypeVar("_Document", bound=BaseModel)
_UPLOAD_PIECE = 1 << 20
_RESTART_SECONDS = 60  # how long `wait` bears with a master that does not answer


class Client:
    """A connection to a master, for uploading data, running jobs and downloading models.

    `url` and `token` default to CODED_ALS_URL and CODED_ALS_API_TOKEN. `timeout` bounds each
    silence of the master, in seconds, and not a whole job.
    """

    def __init__(
        self, url: str | None = None, *, token: str | None = None, timeout: float = 600
    ) -> None:
        url = url or os.environ.get("CODED_ALS_URL") or "http://127.0.0.1:8000"
        token = token or os.environ.get("CODED_ALS_API_TOKEN")
        self.url = url if "://" in url else f"http://{url}"
        credentials = {b"authorization": f"Bearer {token.strip()}".encode()} if token else {}
        try:
            self._http = httpx.Client(
                base_url=self.url,
                headers={b"user-agent": b"coded-als", **credentials},
                timeout=httpx.Timeout(timeout, connect=min(timeout, 10)),
                # Plain HTTP needs no certificates, which are slow to load.
                verify=not self.url.startswith("http://")
                or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
                # A proxy from the environment could not reach this machine's loopback.
                trust_env=httpx.URL(self.url).host not in ("127.0.0.1", "localhost", "::1"),
            )
        except httpx.InvalidURL as error:
            raise CodedALSError(f"{url!r} is not a master's URL: {error}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def fit(
        self, data: object, *, progress: Callable[[api.Job], None] | None = None, **options: Any
    ) -> Model:
        """Upload data, train on it and return the model.

        `options` are those of `upload` and of `submit`. What the reader guessed, merged or skipped
        comes as warnings.
        """
        reading = {
            name: options.pop(name) for name in api.ReadOptions.model_fields & options.keys()
        }
        checked(api.JobSpec, options | {"dataset": ""})  # before a long upload, not after it
        dataset = self.upload(data, **reading)
        for note in dataset.notes[1:]:  # the first only names the format
            warnings.warn(note, stacklevel=2)
        return self.train(dataset, progress=progress, **options)

    def tune(
        self,
        data: object,
        *,
        goal: str = "ranking",
        trials: int | None = None,
        seconds: float | None = None,
        k: int = 10,
        progress: Callable[[api.Job], None] | None = None,
        **options: Any,
    ) -> Model:
        """Search for the options that suit the data, and return the winner, trained on all of it.

        `data` is an uploaded `api.Dataset`, or whatever `fit` takes. Any `options` stay fixed. The
        job that `progress` is given has the `trials`, and at last the `best` options.
        """
        tune = {"goal": goal, "trials": trials, "seconds": seconds, "k": k}
        if isinstance(data, api.Dataset):
            return self.train(data, progress=progress, tune=tune, **options)
        return self.fit(data, progress=progress, tune=tune, **options)

    def train(
        self,
        dataset: api.Dataset | str,
        *,
        progress: Callable[[api.Job], None] | None = None,
        **options: Any,
    ) -> Model:
        """Train on an uploaded dataset and return the model: `submit`, then `result`."""
        return self.result(self.submit(dataset, **options), progress=progress)

    def result(
        self, job: api.Job | str, *, progress: Callable[[api.Job], None] | None = None
    ) -> Model:
        """Wait for a job and download its model, or raise JobFailed. Ctrl-C cancels the job."""
        try:
            job = self.wait(job, progress=progress)
        except KeyboardInterrupt:
            with suppress(CodedALSError):
                self.cancel(job)
            raise
        if job.model is None:
            raise JobFailed(job)
        return self.download(job.model)

    def upload(self, data: object, **options: Any) -> api.Dataset:
        """Store a file, an array, a SciPy sparse matrix, or a pandas or Polars frame.

        `options` are the fields of `api.ReadOptions`.
        """
        overrides = checked(api.ReadOptions, options)
        query = overrides.model_dump(exclude_none=True)
        with as_file(data, by_position=counts_columns(overrides)) as file:
            pieces = iter(lambda: file.read(_UPLOAD_PIECE), b"")
            return self._call(api.Dataset, "POST", "/v1/datasets", params=query, content=pieces)

    def entries(self, dataset: api.Dataset | str) -> "polars.DataFrame":
        """Return a dataset as it was read, with the columns user, item and value."""
        import polars

        return polars.read_parquet(
            self._send("GET", _path("datasets", dataset, "/entries")).content
        )

    def submit(
        self, dataset: api.Dataset | str, *, idempotency_key: str | None = None, **options: Any
    ) -> api.Job:
        """Queue a job. `options` are the fields of `api.JobOptions`, and `tune`."""
        spec = checked(api.JobSpec, options | {"dataset": _id(dataset)})
        headers = {"idempotency-key": quote(idempotency_key)} if idempotency_key else {}
        body = spec.model_dump(exclude_defaults=True)  # `tune.fixed` names any that were stated
        return self._call(api.Job, "POST", "/v1/jobs", json=body, headers=headers)

    def job(self, job: api.Job | str) -> api.Job:
        """Return a job's present state."""
        return self._call(api.Job, "GET", _path("jobs", job))

    def wait(
        self,
        job: api.Job | str,
        *,
        timeout: float | None = None,
        progress: Callable[[api.Job], None] | None = None,
    ) -> api.Job:
        """Return the job once it has ended, whether or not it succeeded.

        Waits through a restart of the master. Raises TimeoutError after `timeout` seconds.
        """
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        heard = time.monotonic()
        while True:
            wait = max(0, min(0.2 if progress else 5, deadline - time.monotonic()))
            try:
                latest = self._call(api.Job, "GET", _path("jobs", job), params={"wait": wait})
            except CodedALSError as error:
                is_refusal = isinstance(error, ApiError) and error.status < 500
                if is_refusal or time.monotonic() > min(deadline, heard + _RESTART_SECONDS):
                    raise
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
        return self._call(api.Job, "POST", _path("jobs", job, "/cancel"))

    def retry(self, job: api.Job | str) -> api.Job:
        """Queue a failed job again. It goes on from its checkpoint."""
        return self._call(api.Job, "POST", _path("jobs", job, "/retry"))

    def rounds(self, job: api.Job | str, *, offset: int = 0) -> list[api.Round]:
        """Return a job's rounds so far, without the first `offset`."""
        rounds: list[api.Round] = []
        while True:
            query = {"offset": rounds[-1].number if rounds else offset, "limit": 1000}
            page = self._call(api.RoundPage, "GET", _path("jobs", job, "/rounds"), params=query)
            rounds += page.rounds
            if not page.rounds or rounds[-1].number >= page.total:
                return rounds

    def download(self, model: api.ModelInfo | str) -> Model:
        """Return a model that the master stores, for use in this process."""
        return Model.load(io.BytesIO(self._send("GET", _path("models", model, "/factors")).content))

    def plan(self, **request: Any) -> api.PlanReport:
        """Return the plan that a job would get. Takes the fields of `api.PlanRequest`."""
        body = checked(api.PlanRequest, request).model_dump(exclude_defaults=True)
        return self._call(api.PlanReport, "POST", "/v1/plans", json=body)

    def workers(self) -> list[api.Worker]:
        """Return the workers that the master knows of, alive or not."""
        return self._call(api.WorkerList, "GET", "/v1/workers").workers

    def datasets(self, *, limit: int = 100, offset: int = 0) -> list[api.Dataset]:
        """Return one page of the master's datasets, newest first."""
        page = {"limit": limit, "offset": offset}
        return self._call(api.DatasetPage, "GET", "/v1/datasets", params=page).datasets

    def jobs(self, *, limit: int = 100, offset: int = 0) -> list[api.Job]:
        """Return one page of the master's jobs, newest first."""
        page = {"limit": limit, "offset": offset}
        return self._call(api.JobPage, "GET", "/v1/jobs", params=page).jobs

    def models(self, *, limit: int = 100, offset: int = 0) -> list[api.ModelInfo]:
        """Return one page of the master's models, newest first."""
        page = {"limit": limit, "offset": offset}
        return self._call(api.ModelPage, "GET", "/v1/models", params=page).models

    def delete_dataset(self, dataset: api.Dataset | str) -> None:
        self._send("DELETE", _path("datasets", dataset))

    def delete_job(self, job: api.Job | str) -> None:
        self._send("DELETE", _path("jobs", job))

    def delete_model(self, model: api.ModelInfo | str) -> None:
        self._send("DELETE", _path("models", model))

    def _call(self, kind: type[_Document], method: str, path: str, **request: Any) -> _Document:
        """Send a request, and return its response parsed as `kind`."""
        response = self._send(method, path, **request)
        try:
            # A newer master may say more than this client knows.
            return kind.model_validate_json(response.content, extra="ignore")
        except ValidationError:
            raise CodedALSError(f"{self.url} does not answer like a coded-als master") from None

    def _send(self, method: str, path: str, **request: Any) -> httpx.Response:
        """Send a request and return its response, or raise `ApiError` if it is refused."""
        try:
            response = self._http.request(method, path, **request)
        except httpx.HTTPError as error:
            raise CodedALSError(
                f"no answer from a master at {self.url} ({error or type(error).__name__}); "
                "`coded-als up` starts one"
            ) from error
        if response.is_success:
            return response
        try:
            detail = str(response.json()["detail"])
        except (ValueError, KeyError, TypeError):
            detail = f"{self.url} answered {response.status_code} {response.reason_phrase}"
        raise ApiError(response.status_code, detail)


def _id(thing: api.Dataset | api.Job | api.ModelInfo | str) -> str:
    return thing if isinstance(thing, str) else thing.id


def _path(kind: str, thing: api.Dataset | api.Job | api.ModelInfo | str, rest: str = "") -> str:
    # Dots are escaped too, or an id of ".." would name another route.
    return f"/v1/{kind}/{quote(_id(thing), safe='').replace('.', '%2E')}{rest}"
