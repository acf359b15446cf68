"""Long runs of one character, on which a careless pattern takes hours. The deadline ends that."""

import pytest

from coded_als.api import ReadOptions
from coded_als.catalog.table import name_of
from coded_als.schema.datasets import parse_weights
from coded_als.schema.limits import ReadLimits

RUN = 1_000_000


@pytest.mark.parametrize("run", [" ", "a", "=", "= ", "=1"])
def test_in_weights(run):
    with pytest.raises(ValueError, match="give each word one number"):
        ReadOptions(weights=f"view=1,{run * RUN}x")


def test_weights_may_have_blanks_and_commas_in_their_words():
    found = parse_weights(f" add to cart = 2.5 ,{' ' * RUN}so, so=-1e1,")
    assert found == {"add to cart": 2.5, "so, so": -10}


def test_in_a_title():
    assert name_of("The Wall " + "(" * RUN) == name_of("Wall (a) film (1982)") == ["wall"]


def test_in_a_cell(read):
    cell = '"[' + "," * (RUN // 10) + '"'
    rows = "".join(f"u{n},{cell},1\n" for n in range(9))
    assert len(read("user,item,rating\n" + rows, limits=ReadLimits(max_id_length=RUN)).cells) == 9


def test_between_cells(read):
    text = 'user\titem\tplays\tnote\na\tx\t2\t"so\nb\ty\t' + " " * (RUN // 4) + '3\tso"\n'
    assert read(text).cells == {("a", "x"): 2, ("b", "y"): 3}
