import io
import re
import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from tests.support.processes import command, until

TEXT = b"who;what;verdict\n1;10;4,5\n1;20;3\n\n1;10;2\n"


def test_raw_and_multipart_bodies_give_the_same_dataset(http):
    form = {"content-type": "application/x-www-form-urlencoded"}  # what curl --data-binary sends
    answers = [
        http.post("/v1/datasets", content=TEXT, headers=form),
        http.post("/v1/datasets", files={"file": ("../../r.csv", TEXT)}),
    ]
    assert [answer.status_code for answer in answers] == [201, 201]
    raw, multipart = (answer.json() | {"id": "", "created": ""} for answer in answers)
    assert raw | {"file_name": "r.csv"} == multipart
    assert (raw["users"], raw["items"], raw["entries"]) == (1, 2, 2)
    expected = {
        "delimiter": ";",
        "decimal": ",",
        "user": "who",
        "merged": 1,
        "skipped": {"blank": 1},
    }
    assert raw["reading"].items() >= expected.items()


def test_refused_and_abandoned_uploads_leave_nothing(cluster, http):
    def folders():
        return {*cluster.data_dir.glob("datasets/*"), *cluster.data_dir.glob(".scratch/*")}

    def start(length):
        connection = socket.create_connection(("127.0.0.1", cluster.master.port), timeout=20)
        head = f"POST /v1/datasets HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n\r\n"
        connection.sendall(head.encode() + TEXT)
        return connection

    before = folders()
    with start(1 << 40) as connection:
        assert b" 413 " in connection.recv(1000)
    with start(1000):
        until(lambda: folders() != before)
    until(lambda: folders() == before)
    for request, words in [
        ({"content": TEXT, "params": {"usr": "who"}}, "unknown query parameter 'usr'"),
        ({"content": TEXT, "params": {"user": "nobody"}}, "they are 'who', 'what', 'verdict'"),
        ({"content": TEXT, "params": {"encoding": "zlib"}}, "not an encoding"),
        ({"files": {"file": TEXT}, "data": {"layout": "matrix"}}, "options in the URL's query"),
    ]:
        assert words in http.post("/v1/datasets", **request).json()["detail"]
    assert folders() == before


def test_a_frames_ids_reach_the_model(client):
    frame = pd.DataFrame({"Item": ["007", "7", "NA"], "User": ["a", "a", "b"], "Stars": [1, 2, 3]})
    assert set(client.fit(frame, rank=1).recommend("b").items) == {"007", "7"}


def test_fit_says_how_it_read_the_file(cluster, tmp_path):
    (tmp_path / "r.txt").write_bytes(TEXT)
    line = ["fit", "r.txt", "--duplicates", "mean", "--url", cluster.url]
    said = command(*line, cwd=tmp_path).stderr
    for words in ("delimiter ';'", "decimal comma", "repeat a pair: 1", "their mean", "1 blank"):
        assert words in said


def test_positions_in_a_frame_are_those_of_iloc(client):
    frame = pd.DataFrame({"a": [7, 8, 9], "b": [70, 80, 90], "c": [1, 2, 3]})
    dataset = client.upload(frame[frame.c > 1], user=0, item=1, value=2)
    assert client.entries(dataset).rows() == [("8", "80", 2), ("9", "90", 3)]


def test_fit_reads_a_text_stream_and_warns_of_what_it_skipped(client):
    with pytest.warns(UserWarning, match="1 without a value"):
        model = client.fit(io.StringIO("user,item,rating\nä,x,4\nb,x,\n"), rank=1)
    assert model.user_ids.tolist() == ["ä"]


def test_an_unknown_query_parameter_is_refused(http):
    assert "takes limit, offset" in http.get("/v1/jobs?limt=1").json()["detail"]
    assert "'usr'" in http.post("/v1/datasets?usr=0", content="a,b,1").json()["detail"]


def test_inspect_shows_the_reading_and_the_entries_with_no_cluster(tmp_path):
    for number in (1, 2):
        (tmp_path / f"part{number}.csv").write_text(
            f"user,item,rating,date\nann,{number},{2 * number},2024-01-0{number}\n"
        )
    shown = command("inspect", "part*.csv", cwd=tmp_path).stdout
    for words in ("2 entries of 1 user and 2 items", "2 parts", "ann   2     4      2024-01-02"):
        assert words in shown
    assert re.search(r"values +2 +3 +3 +4", shown)


def test_many_small_uploads_at_once_all_succeed(client):
    """A reading process may be done before a busy master has first looked at it."""
    with ThreadPoolExecutor(8) as pool:
        datasets = list(pool.map(client.upload, [np.eye(3)] * 40))
    assert [dataset.entries for dataset in datasets] == [9] * 40
