"""nginx in front of a master, with the configuration that docs/deployment.md gives."""

import re
import shutil
import socket
import subprocess
from contextlib import contextmanager

from tests.support.processes import ROOT, closed_port, until

_FRAME = """
daemon off; master_process off; pid nginx.pid; events {{}}
http {{ access_log off; {temporary} server {{ listen 127.0.0.1:{port}; {location} }} }}
"""


@contextmanager
def behind_nginx(url, folder, lacking):
    """Yield the address under which the master at `url` is then reached."""
    nginx = shutil.which("nginx") or shutil.which("/usr/sbin/nginx") or lacking("no nginx")
    [location] = re.findall(r"```nginx\n(.*?)```", (ROOT / "docs/deployment.md").read_text(), re.S)
    kinds, port = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"], closed_port()
    (folder / "nginx.conf").write_text(
        _FRAME.format(
            temporary=" ".join(f"{kind}_temp_path {folder};" for kind in kinds),
            port=port,
            location=location.replace("http://127.0.0.1:8000", url),
        )
    )

    def is_listening():
        with socket.socket() as probe:
            return not probe.connect_ex(("127.0.0.1", port))

    with subprocess.Popen([nginx, "-p", folder, "-c", "nginx.conf", "-e", "stderr"]) as process:
        try:
            until(is_listening)
            yield f"http://127.0.0.1:{port}/als"
        finally:
            process.kill()
