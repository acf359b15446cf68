"""nginx, with the configurations that the docs give."""

import re
import shutil
import socket
import subprocess
from contextlib import contextmanager

from tests.support.processes import ROOT, closed_port, until

_FRAME = "daemon off; master_process off; pid nginx.pid; events {{}} http {{ access_log off; {} }}"


@contextmanager
def behind_nginx(url, folder, lacking):
    """Yield the address under which the master at `url` is then reached."""
    location = _documented("deployment.md").replace("http://127.0.0.1:8000", url)
    with _running(f"server {{ listen 127.0.0.1:8080; {location} }}", folder, lacking) as front:
        yield f"{front}/als"


def before_replicas(addresses, folder, lacking):
    """Return a block that yields the address under which two replicas are then reached."""
    one, other = addresses
    text = _documented("serving.md").replace("127.0.0.1:8002", one)
    shutil.copy(ROOT / "container/nginx/replicas.conf", folder)
    return _running(text.replace("127.0.0.1:8003", other), folder, lacking)


def _documented(page):
    [text] = re.findall(r"```nginx\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)
    return text


@contextmanager
def _running(text, folder, lacking):
    nginx = shutil.which("nginx") or shutil.which("/usr/sbin/nginx") or lacking("no nginx")
    kinds, port = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"], closed_port()
    text += " ".join(f"{kind}_temp_path {folder};" for kind in kinds)
    text = text.replace("listen 127.0.0.1:8080", f"listen 127.0.0.1:{port}")
    (folder / "nginx.conf").write_text(_FRAME.format(text))

    def is_listening():
        with socket.socket() as probe:
            return not probe.connect_ex(("127.0.0.1", port))

    with subprocess.Popen([nginx, "-p", folder, "-c", "nginx.conf", "-e", "stderr"]) as process:
        try:
            until(is_listening)
            yield f"http://127.0.0.1:{port}"
        finally:
            process.kill()
