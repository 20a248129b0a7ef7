import csv
import io

import pytest

from hdpvi.io import format_memberships


def read_back(node):
    """The id as a reader gets it that takes quoted cells for text and the others for numbers."""
    _, body = format_memberships([node], [[1]]).split("\n", 1)
    (row,) = csv.reader(io.StringIO(body, newline=""), quoting=csv.QUOTE_NONNUMERIC)
    return row[0]


@pytest.mark.parametrize(
    "node", ["007", "1e5", "1-2", "1.50", "+7", "-0", "-1,5", "1" * 16, "MAR1", "TRUE", "a;=1", 'a"b', "a\rb", "'a"]
)
def test_ids_come_back_as_text(node):
    assert read_back(node) == node


@pytest.mark.parametrize("node", ["0", "7", "-12", "-0.25"])
def test_plain_numbers_stay_numbers(node):
    assert read_back(node) == float(node)


@pytest.mark.parametrize("node", ["=1+1", "+A1", "-1+1", "-inf", "@SUM(1)", " =1", "\ta", "'=1+1"])
def test_a_formula_gets_an_apostrophe_that_can_be_taken_off(node):
    assert read_back(node) == f"'{node}"
