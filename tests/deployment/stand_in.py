"""A base image for an engine that cannot pull one.

It is Debian with Python, and with local folders of packages in place of the network, so the
project's Dockerfile runs on it unchanged.
"""

import hashlib
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import docker
from packaging.requirements import Requirement

from tests.support.processes import ROOT

TOOLS = ["mmdebstrap", "apt-ftparchive"]
_RELEASE, _PYTHON = "bookworm", "3.11"
_LOCAL_APT = """
mkdir -p "$1/debs/partial"
chroot "$1" apt-get install -qq --download-only --no-install-recommends \
    -o Dir::Cache::archives=/debs iproute2 nginx-light
(cd "$1/debs" && apt-ftparchive packages . > Packages)
rm -f "$1"/etc/apt/sources.list.d/*
echo 'deb [trusted=yes] file:/debs ./' > "$1/etc/apt/sources.list"
"""


class NoBaseImage(Exception):
    pass


def base_image_for(engine):
    """The tag of the Dockerfile's own base image, or else of a stand-in."""
    real = (ROOT / "Dockerfile").read_text().split("ARG BASE_IMAGE=")[1].split()[0]
    try:
        return engine.images.pull(real).tags[0]
    except docker.errors.APIError:
        if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
            needs = " and ".join(missing)
            raise NoBaseImage(f"{real} cannot be pulled, and a stand-in needs {needs}") from None
        return stand_in_image(engine)


def built_image(engine, base_image):
    """The tag of the project's Dockerfile, built."""
    tag, arguments = "coded-als:test", {"BASE_IMAGE": base_image}
    engine.images.build(path=str(ROOT), tag=tag, buildargs=arguments, rm=True, forcerm=True)
    return tag


def stand_in_image(engine):
    """Its tag. Built once for each set of dependencies and pins."""
    recipe = b"".join(path.read_bytes() for path in (ROOT / "constraints.txt", Path(__file__)))
    recipe += " ".join(_wanted()).encode()
    tag = f"coded-als-stand-in:{hashlib.sha256(recipe).hexdigest()[:12]}"
    if not engine.images.list(tag):
        with tempfile.TemporaryDirectory() as folder:
            archive = _root_filesystem(Path(folder))
            changes = [
                "ENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels",
                "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin",
            ]
            engine.api.import_image_from_file(str(archive), *tag.split(":"), changes=changes)
    return tag


def _wanted():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    extras = project["project"]["optional-dependencies"]
    return (
        project["project"]["dependencies"]
        + extras["postgres"]
        + extras["s3"]
        + project["build-system"]["requires"]
    )


def _root_filesystem(folder):
    pip = [sys.executable, "-m", "pip", "download", "--quiet", "--dest", folder / "wheels"]
    if not sys.version.startswith(_PYTHON):
        pip += ["--python-version", _PYTHON, "--only-binary", ":all:"]
    # pip judges the pins' markers by the Python that runs it, not by the image's.
    pins = folder / "pins.txt"
    pins.write_text("\n".join(_pins_for_image()))
    subprocess.run([*pip, "--constraint", pins, *_wanted()], check=True, timeout=600)
    bootstrap = [
        *("mmdebstrap", "--quiet", "--variant=apt", "--include=python3-venv,passwd"),
        f"--customize-hook={_LOCAL_APT}",
        f"--customize-hook=copy-in {folder / 'wheels'} /",
    ]
    subprocess.run([*bootstrap, _RELEASE, folder / "root.tar"], check=True, timeout=600)
    return folder / "root.tar"


def _pins_for_image():
    image = {"python_version": _PYTHON, "python_full_version": f"{_PYTHON}.2"}
    for line in (ROOT / "constraints.txt").read_text().splitlines():
        pin = Requirement(line)
        if not pin.marker or pin.marker.evaluate(image):
            yield f"{pin.name}{pin.specifier}"
