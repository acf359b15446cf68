"""A PostgreSQL server and an S3 server of one's own, on loopback, for tests and benchmarks."""

import os
import pwd
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import httpx

PASSWORD = "open-sesame"


def postgres_programs() -> Path | None:
    """Return the folder of PostgreSQL's server programs, which Debian keeps off the path."""
    debians = Path("/usr/lib/postgresql").glob("*/bin/initdb")
    found = max(debians, default=None) or shutil.which("initdb")
    return Path(found).parent if found else None


@contextmanager
def postgres() -> Iterator[str]:
    """Yield the address of a new database, with its password."""
    programs, port = postgres_programs() or Path(), _free_port()
    # PostgreSQL refuses to run as root.
    owner = pwd.getpwnam("nobody") if os.getuid() == 0 else pwd.getpwuid(os.getuid())
    as_owner: dict[str, Any] = {"user": owner.pw_uid} if os.getuid() == 0 else {}
    with tempfile.TemporaryDirectory() as folder:
        os.chown(folder, owner.pw_uid, -1)
        Path(folder, "password").write_text(PASSWORD)
        create = ["-D", "data", "-U", "shop", "-A", "scram-sha-256", "--pwfile=password", "-N"]
        create += ["-E", "UTF8", "--locale=C"]
        subprocess.check_output([programs / "initdb", *create], cwd=folder, timeout=60, **as_owner)
        run = ["-D", "data", "-p", str(port), "-h", "127.0.0.1", "-k", folder, "-F"]
        ready = [str(programs / "pg_isready"), "-q", "-h", "127.0.0.1", "-p", str(port)]
        with _running([programs / "postgres", *run], cwd=folder, **as_owner):
            _wait(lambda: not subprocess.run(ready, timeout=30).returncode)
            yield f"postgresql://shop:{PASSWORD}@127.0.0.1:{port}/postgres"


@contextmanager
def s3() -> Iterator[dict[str, str]]:
    """Yield the environment variables that lead a client to a new MinIO server."""
    address = f"127.0.0.1:{_free_port()}"
    settings = {"ROOT_USER": "shop", "ROOT_PASSWORD": PASSWORD, "UPDATE": "off", "BROWSER": "off"}
    variables = os.environ | {f"MINIO_{name}": value for name, value in settings.items()}

    def is_ready() -> bool:
        with suppress(httpx.HTTPError):
            return httpx.get(f"http://{address}/minio/health/cluster", trust_env=False).is_success
        return False

    with tempfile.TemporaryDirectory() as folder:
        line = ["minio", "server", "--address", address, "--certs-dir", "certs", "data"]
        with _running(line, cwd=folder, env=variables):
            _wait(is_ready)
            yield {
                "AWS_ENDPOINT_URL": f"http://{address}",
                "AWS_ACCESS_KEY_ID": "shop",
                "AWS_SECRET_ACCESS_KEY": PASSWORD,
                "AWS_DEFAULT_REGION": "us-east-1",
                "AWS_EC2_METADATA_DISABLED": "true",
                "no_proxy": "127.0.0.1",
            }


@contextmanager
def _running(line: Sequence[str | Path], **options: Any) -> Iterator[None]:
    quiet = subprocess.DEVNULL
    with subprocess.Popen(line, stdout=quiet, stderr=quiet, **options) as process:
        try:
            yield
        finally:
            process.send_signal(signal.SIGINT)  # on which neither waits for its clients
            with suppress(subprocess.TimeoutExpired):
                process.wait(20)
            process.kill()


def _wait(is_ready: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 60
    while not is_ready():
        if time.monotonic() > deadline:
            raise TimeoutError("a server did not start")
        time.sleep(0.1)


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])
