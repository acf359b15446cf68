"""Generated requests: whatever arrives, the answer is never a crash."""

import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coded_als import Client
from coded_als.base.errors import Problem
from coded_als.kernels.runner import PanelRunner
from coded_als.loopback.cluster import Cluster
from common.messages import BlockProduct, Product, Solve
from common.wire import WireError, decode
from tests.support.objectives import as_sparse, stars
from tests.unit.test_wire import SAMPLE, framed
from worker_service.tasks import apply

JSON = st.recursive(
    st.none() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3)
    ),
    max_leaves=4,
)
ENTRY = st.fixed_dictionaries(
    {
        "name": st.sampled_from("ab") | JSON,
        "dtype": st.sampled_from(["<f8", "<i4"]) | JSON,
        "shape": st.lists(st.sampled_from([0, 1, 8, 2**31 - 1, 2**64, -1]), max_size=3) | JSON,
    }
)
FRAMES = (
    st.builds(
        framed,
        st.fixed_dictionaries({"message": st.just({}), "arrays": st.lists(ENTRY, max_size=2)})
        | JSON,
        st.sampled_from([b"", bytes(64), bytes(128)]),
    )
    | st.builds(
        lambda at, junk: SAMPLE[:at] + junk + SAMPLE[at + len(junk) :],
        st.integers(0, len(SAMPLE)),
        st.binary(max_size=4),
    )
    | st.binary()
)


@settings(max_examples=600)
@given(FRAMES)
def test_the_decoder_gives_views_of_its_input_or_refuses(data):
    with suppress(WireError):
        assert sum(array.nbytes for array in decode(data)[1].values()) < len(data)


SOUND = {
    "starts": np.array([0, 2, 3]),
    "columns": np.array([0, 2, 1], np.int32),
    "values": np.ones(3),
    **{name: np.ones((3, 2)) for name in ("fixed-0", "left", "right")},
    **{name: np.ones(2) for name in ("flat", "per_entry", "row_scales")},
    **{name: np.eye(2) for name in ("white", "back", "guess-0")},
    "vectors": np.ones((2, 3)),
    "column_scales": np.ones(3),
}
SPOILT = [
    lambda a: a[1:],
    lambda a: a[:0],
    lambda a: a[..., :0],
    lambda a: a[::-1].copy(),
    lambda a: a.ravel()[0].reshape(()),
    lambda a: -a,
    lambda a: a + 5,
    lambda a: a.astype(np.int64 if a.dtype != np.int64 else np.float64),
]


@pytest.mark.parametrize(
    "kernel",
    [
        Product(),
        BlockProduct(operation="gram", width=3),
        BlockProduct(operation="times", width=3),
        Solve(width=3, steps=2, values="confidences", alpha=1),
    ],
    ids=str,
)
def test_kernels_check_their_arrays_before_compiled_code_sees_them(kernel):
    refused = 0
    assert np.isfinite(apply(kernel, SOUND, {}, PanelRunner())).all()
    for name, array in SOUND.items():
        for spoil in SPOILT:
            try:
                assert np.isfinite(
                    apply(kernel, SOUND | {name: np.array(spoil(array))}, {}, PanelRunner())
                ).all()
            except Problem:
                refused += 1
    assert refused >= 6


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    "effort",
    [
        ["--max-examples=8", "--phases=examples,fuzzing"],
        pytest.param(
            ["--max-examples=40", "--phases=examples,coverage,fuzzing"], marks=pytest.mark.heavy
        ),
    ],
    ids=["brief", "thorough"],
)
def test_schemathesis_finds_no_server_error(tmp_path, effort):
    with Cluster(1) as cluster, Client(cluster.url) as client:
        dataset = client.upload(as_sparse(stars()))
        job = client.wait(client.submit(dataset, rank=3, objective="explicit"))
        # Real ids, or nearly every request would end at a 404. So deletions come last.
        config = "".join(
            f'[[operations]]\ninclude-path-regex = "^/v1/{kind}/"\n'
            f'parameters = {{ id = "{record}" }}\n'
            for kind, record in (("datasets", dataset.id), ("jobs", job.id), ("models", job.model))
        )
        (tmp_path / "schemathesis.toml").write_text(config)
        for service, only in (
            (cluster.master, "--exclude-method=DELETE"),
            (cluster.master, "--include-method=DELETE"),
            (cluster.workers[0], "--include-path-regex=/"),
        ):
            line = [Path(sys.executable).with_name("schemathesis"), "run", only, "--seed=1"]
            # `/readyz?workers=N` rightly answers 503 for a large N.
            line += ["--checks=not_a_server_error", "--exclude-path=/readyz", *effort]
            line += [f"http://{service.address}/openapi.json"]
            result = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, timeout=400)
            assert result.returncode == 0, result.stdout[-6000:] + result.stderr
            assert "Traceback" not in service.log.read_text()
