import json
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from common.wire import Frame, Streamed, WireError, decode

ARRAYS = arrays(st.sampled_from(["<f4", "<f8", "<i4", "<i8"]), array_shapes(max_dims=2, min_side=0))
SAMPLE = bytes(Frame({"a": 1}, {"x": np.arange(6.0).reshape(2, 3), "y": np.arange(3)}))


def framed(header, body=b""):
    text = json.dumps(header).encode()
    text += b" " * (-(len(text) + 8) % 64)
    return b"CAL1" + struct.pack("<I", len(text)) + text + body


@given(st.dictionaries(st.text(), ARRAYS, max_size=3))
def test_arrays_come_back_as_sent(sent):
    frame = Frame({"k": "é"}, {name: array.T for name, array in sent.items()})
    message, received = decode(bytes(frame))
    assert (message, frame.size, received.keys()) == ({"k": "é"}, len(bytes(frame)), sent.keys())
    for name, array in sent.items():
        np.testing.assert_array_equal(received[name], array.T, strict=True)


def test_the_layout_is_the_documented_one():
    header = {"message": {}, "arrays": [{"name": "x", "dtype": "<f4", "shape": [1, 2]}]}
    assert decode(framed(header, struct.pack("<2f56x", 1.5, -2)))[1]["x"].tolist() == [[1.5, -2]]


def test_streamed_panels_equal_the_whole():
    whole = np.arange(15.0).reshape(5, 3)
    streamed = Streamed(whole.shape, whole.dtype, [whole[:2], whole[2:]])
    assert bytes(Frame({}, {"x": streamed})) == bytes(Frame({}, {"x": whole}))


def test_every_cut_and_any_surplus_is_refused():
    for damaged in [SAMPLE[:end] for end in range(len(SAMPLE))] + [SAMPLE + b"\0"]:
        with pytest.raises(WireError):
            decode(damaged)


@pytest.mark.parametrize(
    ("dtype", "shape"), [("|O", [1]), ("<f8", [-1]), ("<f8", [2**30, 2**30]), ("<f8", [1.0])]
)
def test_a_lying_header_is_refused(dtype, shape):
    header = {"message": {}, "arrays": [{"name": "x", "dtype": dtype, "shape": shape}]}
    with pytest.raises(WireError):
        decode(framed(header, bytes(64)))
