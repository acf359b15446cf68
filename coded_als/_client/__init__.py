"""`Client`, which offers the master's HTTP routes as Python calls."""

import warnings
from contextlib import suppress
from typing import Any

from coded_als import api
from coded_als._client.jobs import Jobs, Progress
from coded_als._client.refresh import start_refresh
from coded_als._client.shop import Shop
from coded_als.base.errors import CodedALSError
from coded_als.model import Model
from coded_als.schema.datasets import warn_of
from coded_als.schema.jobs import JobFailed, split_options


class Client(Jobs, Shop):
    """A connection to a master, for uploading data, running jobs and using their models.

    `url` and `token` default to CODED_ALS_URL and CODED_ALS_API_TOKEN. `timeout` bounds each
    silence of the master, in seconds, and not a whole job.
    """

    def fit(self, data: object, *, progress: Progress | None = None, **options: Any) -> Model:
        """Upload data, train on it and return the model.

        `options` are those of `upload` and of `submit`. A `name` moves to the dataset and to the
        model, once the job has succeeded. What the reader guessed, merged or skipped comes as
        warnings.
        """
        uploading, training = split_options(options)
        dataset = self.upload(data, **uploading)
        warn_of(dataset)
        return self.train(dataset, progress=progress, **training)

    def refresh(
        self,
        name: str,
        data: object = None,
        *,
        guard: bool = False,
        key: str | None = None,
        candidate: str | None = None,
        progress: Progress | None = None,
        **options: Any,
    ) -> api.Job:
        """Add any ratings and the stored events to a named dataset, and train its model on.

        Both names move if the job succeeds, and else this raises JobFailed. The model keeps its
        options, unless `options` give others. It is not downloaded. With `guard`, a check that
        fails stops the job; without, it is a warning. A second call with a `key` returns the first
        one's job. A `candidate` name is given to the result, and `name` stays as it is.
        """
        options |= {"guard": guard, "key": key, "candidate": candidate}
        job, dataset = start_refresh(self, name, data, options)
        if dataset:
            warn_of(dataset)
        job = self.succeeded(job, progress=progress)
        for finding in job.findings if dataset else ():
            if dataset and finding not in dataset.findings:
                warnings.warn(f"warning: {finding.detail}", stacklevel=2)
        return job

    def tune(
        self,
        data: object,
        *,
        goal: str = "ranking",
        trials: int | None = None,
        seconds: float | None = None,
        k: int = 10,
        progress: Progress | None = None,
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

    def learn(self, data: object, *, progress: Progress | None = None, **options: Any) -> Model:
        """Learn what each user will take, from several signals, and return the model.

        `data` is an uploaded `api.Dataset`, or whatever `fit` takes. `options` are those of
        `coded_als.learn`, and a `name`.
        """
        if isinstance(data, api.Dataset):
            return self.train(data, progress=progress, learn={}, **options)
        return self.fit(data, progress=progress, learn={}, **options)

    def train(
        self,
        dataset: api.Dataset | str,
        *,
        progress: Progress | None = None,
        **options: Any,
    ) -> Model:
        """Train on an uploaded dataset and return the model: `submit`, then `result`."""
        return self.result(self.submit(dataset, **options), progress=progress)

    def result(self, job: api.Job | str, *, progress: Progress | None = None) -> Model:
        """Wait for a job and download its model, or raise JobFailed. Ctrl-C cancels the job."""
        return self.download(self.succeeded(job, progress=progress).model or "")

    def succeeded(self, job: api.Job | str, *, progress: Progress | None = None) -> api.Job:
        """Wait for a job and return it, or raise JobFailed. The model stays on the master."""
        try:
            job = self.wait(job, progress=progress)
        except KeyboardInterrupt:
            with suppress(CodedALSError):
                self.cancel(job)
            raise
        if job.model is None:
            raise JobFailed(job)
        return job
