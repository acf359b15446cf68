"""Opens a data folder."""

import fcntl
import shutil
import sqlite3
from pathlib import Path

from coded_als.api import Dataset, ModelInfo
from common.errors import Problem
from master_service.storage.database import Database, Table
from master_service.storage.models import Models
from master_service.storage.shelf import Shelf


class DataFolder:
    def __init__(self, root: Path) -> None:
        self.root = root.absolute()
        try:
            root.mkdir(parents=True, exist_ok=True)
            # Held until the process ends, however it does.
            self._lock = (root / "lock").open("ab")
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self.scratch = self.root / ".scratch"
            shutil.rmtree(self.scratch, ignore_errors=True)
            self.scratch.mkdir()
            self.database = Database(root / "master.db")
            self.datasets = Shelf(Table(self.database, "dataset", Dataset), self.root / "datasets")
            self.models = Models(Table(self.database, "model", ModelInfo), self.root / "models")
        except BlockingIOError:
            raise Problem(
                f"another master is using {root}; stop it or use another folder"
            ) from None
        except (OSError, sqlite3.Error) as error:
            raise Problem(f"cannot use the data folder {root}: {error}") from None
