"""The calls of `Client` that list, name, delete, back up and restore what a master stores."""

from os import PathLike
from pathlib import Path

from coded_als import api
from coded_als._client.connection import Connection, id_of, path_of, pieces_of
from coded_als.base.files import replacing
from coded_als.schema.base import checked


class Housekeeping(Connection):
    """The base of `Client` that manages stored records. A name serves wherever an id does."""

    def dataset(self, dataset: api.Dataset | str) -> api.Dataset:
        return self._call(api.Dataset, "GET", path_of("datasets", dataset))

    def model(self, model: api.ModelInfo | str) -> api.ModelInfo:
        """Return what the master says of a model. `download` returns the model itself."""
        return self._call(api.ModelInfo, "GET", path_of("models", model))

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

    def name_dataset(self, name: str, dataset: api.Dataset | str | None) -> None:
        """Move a name to a dataset. None frees the name."""
        self._send("PUT", path_of("datasets", name), json={"dataset": dataset and id_of(dataset)})

    def name_model(self, name: str, model: api.ModelInfo | str | None) -> None:
        """Move a name to a model, to promote it or to roll back. None frees the name."""
        self._send("PUT", path_of("models", name), json={"model": model and id_of(model)})

    def promote(self, model: api.ModelInfo | str, name: str) -> api.Move:
        """Move a name to a model, and in the same step to its dataset if that loses no rows."""
        path = path_of("models", name, "/promote")
        return self._call(api.Move, "POST", path, json={"model": id_of(model)})

    def rollback(self, name: str) -> api.Move:
        """Move a name back to the model that had it before, and to that one's dataset."""
        return self._call(api.Move, "POST", path_of("models", name, "/rollback"))

    def start_experiment(
        self, name: str, model: api.ModelInfo | str, share: float = 0.5
    ) -> api.Experiment:
        """Answer a share of a name's users from another model, given by its name or its id."""
        body = {"model": id_of(model), "share": share}
        return self._call(api.Experiment, "PUT", path_of("models", name, "/experiment"), json=body)

    def experiment(self, name: str) -> api.Experiment:
        """Return the report on a name's experiment."""
        return self._call(api.Experiment, "GET", path_of("models", name, "/experiment"))

    def stop_experiment(self, name: str) -> None:
        """End a name's experiment, and delete its records."""
        self._send("DELETE", path_of("models", name, "/experiment"))

    def overview(self) -> api.Overview:
        """Return each name's model and last job, the replicas, and the running experiments."""
        return self._call(api.Overview, "GET", "/v1/overview")

    def delete_dataset(self, dataset: api.Dataset | str, *, force: bool = False) -> None:
        """Delete a dataset. One that has a name needs `force`."""
        self._send(
            "DELETE", path_of("datasets", dataset), params={"force": True} if force else None
        )

    def delete_job(self, job: api.Job | str) -> None:
        self._send("DELETE", path_of("jobs", job))

    def delete_model(self, model: api.ModelInfo | str, *, force: bool = False) -> None:
        """Delete a model. One that has a name needs `force`."""
        self._send("DELETE", path_of("models", model), params={"force": True} if force else None)

    def prune(
        self,
        *,
        older_than_days: float | None = None,
        keep: int | None = None,
        dry_run: bool = False,
    ) -> api.Inventory:
        """Delete old datasets, models and jobs, but none that is named or in use."""
        limits = {"older_than_days": older_than_days, "keep": keep, "dry_run": dry_run}
        return self._call(
            api.Inventory, "POST", "/v1/prune", json=checked(api.PruneRequest, limits).model_dump()
        )

    def backup(self, path: str | PathLike[str]) -> None:
        """Write all that the master stores to a file, whole or not at all."""
        with replacing(Path(path)) as file, self._stream("GET", "/v1/backup") as response:
            file.writelines(response.iter_bytes())

    def restore(self, path: str | PathLike[str]) -> api.Inventory:
        """Fill an empty master from a file that `backup` wrote. Return the ids of what it held."""
        with Path(path).open("rb") as file:
            return self._call(api.Inventory, "POST", "/v1/restore", content=pieces_of(file))
