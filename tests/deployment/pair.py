"""A master and one worker, in two containers that share a network."""

from contextlib import ExitStack, contextmanager, suppress

from coded_als import Client, CodedALSError
from tests.support.processes import until


@contextmanager
def master_and_worker(engine, image, for_master={}, for_worker={}):  # noqa: B006
    """Yield a client and both containers, which are run with these options."""
    with ExitStack() as cleanup:

        def start(service, variables, options):
            environment = variables | options.get("environment", {})
            options = options | {"environment": environment, "detach": True}
            container = engine.containers.run(image, ["python", "-m", service], **options)
            cleanup.callback(container.remove, force=True)
            container.reload()
            return container

        variables = {"CODED_ALS_WORKERS": "127.0.0.1:8001", "CODED_ALS_HOST": "::"}
        master = start(
            "master_service", variables, for_master | {"ports": {8000: ("127.0.0.1", None)}}
        )
        shared = {"network_mode": f"container:{master.id}"}
        worker = start("worker_service", {"CODED_ALS_PORT": "8001"}, for_worker | shared)
        client = Client(f"127.0.0.1:{master.ports['8000/tcp'][0]['HostPort']}", timeout=200)

        def is_ready():
            with suppress(CodedALSError):
                return any(worker.alive for worker in client.workers())

        until(is_ready, 120, pause=0.3)
        yield client, master, worker
