"""Each entry keeps its time, and `duplicates=latest` goes by it."""

import pandas as pd
import polars as pl
import pytest

from coded_als.base.errors import Problem
from tests.input.tables import MOMENTS, PAIRS, RATED

SECONDS = {pair: moment.timestamp() for pair, moment in zip(RATED, MOMENTS, strict=True)}
DAYS = {pair: seconds // 86_400 * 86_400 for pair, seconds in SECONDS.items()}


def with_times(cells, name="when"):
    rows = (f"{user};{item};4;{cell}\n" for (user, item), cell in zip(PAIRS, cells, strict=True))
    return f"user;item;rating;{name}\n" + "".join(rows)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.000Z", "%Y-%m-%d %H:%M:%S UTC",
        "%Y-%m-%dT%H:%M:%S+00:00", "%Y%m%d%H%M%S",
        "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d.%m.%Y %H:%M", "%Y/%m/%d %H:%M:%S",
        "%a %b %d %H:%M:%S +0000 %Y", "%a, %d %b %Y %H:%M:%S GMT", "%d/%b/%Y:%H:%M:%S +0000",
        "%Y-%m-%d", "%Y%m%d", "%B %d, %Y", "%d-%b-%y", "%m %d, %Y",
    ],
)  # fmt: skip
def test_the_usual_spellings(read, form):
    expected = SECONDS if "%M" in form else DAYS
    assert read(with_times(moment.strftime(form) for moment in MOMENTS)).times == expected


@pytest.mark.parametrize("unit", [1, 10**3, 10**6, 10**9])
def test_unix_times_in_any_unit(read, unit):
    assert read(
        with_times(int(seconds) * unit for seconds in SECONDS.values())
    ).times == pytest.approx(SECONDS, abs=1e-3)


def test_typed_times_and_offsets(read):
    frame = pd.DataFrame(PAIRS, columns=["user", "item"]).assign(at=MOMENTS)
    local = frame.assign(at=frame["at"].dt.tz_convert("+05:30"))
    typed = pl.DataFrame(
        {"user": frame.user.tolist(), "item": frame["item"].tolist(), "at": MOMENTS}
    )
    for data in (frame, local, local.to_csv(index=False), typed):
        assert read(data).times == SECONDS


def test_the_latest_wins_and_among_equals_the_last(read):
    text = "user,item,rating,timestamp\na,x,5,900\na,x,1,100\nb,x,2,\nb,x,3,20\nb,x,4,20\nb,x,1,\n"
    assert "duplicates=latest" in read(text).notes
    found = read(text, duplicates="latest")
    assert found.cells == {("a", "x"): 5, ("b", "x"): 4}
    assert found.times == {("a", "x"): 900, ("b", "x"): 20}


def test_times_that_cannot_be_read_fail_a_file_only_if_they_were_asked_for(read):
    text = with_times([*(f"{moment:%F}" for moment in MOMENTS[1:]), "2021-02-31"])
    assert "entries without a time: 1" in read(text).notes
    assert read(text, time="none").times is None
    with pytest.raises(Problem, match="line 49, column 'when' holds '2021-02-31'"):
        read(text, time="when")


def test_the_order_of_day_and_month_is_never_guessed(read):
    text = "user,item,date\na,x,01/02/1970\n"
    assert (read(text).times, "day_first" in read(text).notes) == (None, True)
    assert read(text, day_first=True).times == {("a", "x"): 31 * 86_400}
    assert read(text, day_first=False).times == {("a", "x"): 86_400}


def test_a_date_of_release_is_no_time_of_an_entry(read):
    assert read(with_times((f"{m:%F}" for m in MOMENTS), "release_date")).times is None


@pytest.mark.parametrize(
    ("name", "later"),
    [("date", "45323.5"), ("Ship date", '"45323,5"'), ("day", "2024-02-01 12:00")],
)
def test_a_spreadsheet_counts_days(read, name, later):
    found = read(f"user,item,rating,{name}\na,x,4,45323\nb,x,3,{later}\n")
    assert list(found.times.values()) == [1706745600, 1706745600 + 12 * 3600]  # 2024-02-01
