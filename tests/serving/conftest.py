import pytest

from tests.serving.shop import Shop


@pytest.fixture(scope="module")
def _shop():
    with Shop(MAX_EVENT_BACKLOG=200) as shop:
        yield shop


@pytest.fixture
def shop(_shop):
    """A master that is left as empty as it was found."""
    yield _shop
    with _shop.client() as client:
        for model in client.models():
            client.delete_model(model, force=True)
        for dataset in client.datasets():
            client.delete_dataset(dataset, force=True)
        client.prune(keep=0)
    assert "Traceback" not in _shop.master.log.read_text()


@pytest.fixture
def client(shop):
    with shop.client() as client:
        yield client
