"""What serving keeps, and the work that it does, must not grow with its past."""

import asyncio
import gc
import tracemalloc
from pathlib import Path

import numpy as np
import polars as pl
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coded_als import Client
from coded_als.api import Event
from coded_als.catalog.table import Catalog
from coded_als.recommenders.recommender import Recommender
from common.accounts import Account
from master_service.settings import MasterSettings
from master_service.storage.backups import restore_backup
from master_service.storage.folder import DataFolder
from master_service.storage.intake import Intake
from tests.serving.shop import QUICK, ratings, user
from tests.support.processes import until

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
CELL = st.tuples(
    st.integers(0, 3), st.sampled_from("ab"), st.sampled_from(["x", "y", "x|y", "z", None])
)


@given(st.lists(st.lists(CELL, max_size=5), max_size=8))
def test_a_table_is_what_its_last_changes_made_it(batches):
    table, plain = Catalog.empty(4).with_cells([(-1, "a", None), (-1, "b", None)]), {}
    for batch in batches:
        table = table.with_cells(batch)
        plain |= {(row, column): text for row, column, text in batch}
        for column in "ab":
            texts = [plain.get((row, column)) for row in range(4)]
            assert table.texts(column, np.arange(4)) == texts
            for word in "xyz":
                assert table.matching({column: word}).tolist() == [word in (t or "") for t in texts]
        assert sorted(filter(None, table.added)) == sorted(set(filter(None, plain.values())))


def test_overwritten_cells_take_no_memory():
    table, sizes = Catalog.empty(500), []
    tracemalloc.start()
    for turn in range(20):
        table = table.with_cells((row, "price", f"{turn}.{row}") for row in range(500))
        table.matching({"price": {"lt": 3}})
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[-1] < 1.5 * sizes[2]


@pytest.mark.timeout(60)  # work that grew with the square of a label's cells would take far longer
def test_a_label_can_be_shared_by_very_many_cells():
    table = Catalog.empty(150_000).with_cells([(0, "tags", "all")])
    table.matching({"tags": "all"})
    table = table.with_cells((row, "tags", f"all|t{row}") for row in range(150_000))
    assert table.matching({"tags": "all"}).all()


def test_all_named_models_stay_loaded_and_replaced_ones_do_not(shop, client):
    def loaded():
        files = psutil.Process(shop.master.process.pid).memory_maps()
        return {f.path.split("/")[-2] for f in files if f.path.endswith("item_factors.npy")}

    dataset = client.upload(ratings())
    for name in [*map(str, range(10)), "0"]:
        client.train(dataset, name=name, **QUICK)
        client.recommend(name, user(1))
    assert loaded() == {client.model(str(name)).id for name in range(10)}


@pytest.fixture
def opened(client, tmp_path):
    """A master's folder in this process, with a model that has attributes."""
    table = pl.DataFrame({"item": [f"i{n}" for n in range(30)], "genre": ["a", "b"] * 15})
    client.fit(ratings(), items=table, name="shop", attributes="genre", **QUICK)
    client.backup(tmp_path / "backup.tar")
    folder = DataFolder(tmp_path / "data", Account(1 << 30))
    restore_backup(folder, tmp_path / "backup.tar")
    return folder.served.load("shop"), Intake(folder, MasterSettings())


def test_no_request_has_to_take_in_a_new_item(opened):
    model, intake = opened
    intake.set_cells("shop", [{"item": "new", "genre": "a"}])
    assert "new" in model.if_up_to_date(user(1)).recommend(user(1), 100).items


def test_only_a_users_latest_fit_is_kept(opened):
    (model, intake), counts = opened, []
    for number in range(5):
        asyncio.run(intake.add_events("shop", [Event(user="ann", item=f"i{number}")]))
        assert model.with_latest_events(["ann"]).recommend("ann").known
        gc.collect()
        counts.append(sum(issubclass(type(each), Recommender) for each in gc.get_objects()))
    assert counts[-1] <= counts[0]


def test_a_replica_holds_no_room_for_the_models_that_names_have_left(shop, client):
    def held():
        """The models in its folder, and the deleted ones whose files it still has mapped."""
        processes = psutil.Process(replica.process.pid).children()
        paths = [Path(file.path) for each in processes for file in each.memory_maps()]
        mapped = {path.parent.name for path in paths if "served" in path.parts}
        return mapped | {path.name for path in (replica.folder / "served").iterdir()}

    client.fit(ratings(), name="moving", **QUICK)
    with shop.replica() as replica, Client(replica.url) as there:
        before = len(held())
        for number in range(8):
            client.send_events("moving", [{"user": "ann", "item": f"i{number}"}])
            client.update_items("moving", [{"item": "i1", "price": number}])
            newest = client.refresh("moving").model
            until(lambda: there.recommend("moving", "ann").model == newest)  # noqa: B023
            assert len(held()) <= before + 2
        until(lambda: len(held()) == before)
