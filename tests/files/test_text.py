import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dbs_service.text import from_cell, listed, printable, suggestion, to_cell


def test_printable_text_is_one_short_line_with_no_control_characters():
    assert printable("a\nb\x1b[31m\u202e\udcff é") == r"a\nb\x1b[31m\u202e\udcff é"
    assert printable("x" * 100, 5) == "xxxxx..."


def test_a_long_list_is_cut():
    assert listed("abcde", 2) == "a, b and 3 more"


def test_a_near_miss_gets_a_suggestion_and_a_far_one_the_choices():
    assert suggestion("RANGES", ["range", "rssi"]) == 'did you mean "range"?'
    assert suggestion("lidar", ["range", "rssi"]) == "choose from range, rssi"


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", "\r=1", " =1"])
def test_a_formula_is_defused(text):
    assert to_cell(text) == "'" + text


@pytest.mark.parametrize("text", ["tag", "a=b", "007", "O'Neil", "<b>x</b>", "a/b+#"])
def test_harmless_text_is_left_alone(text):
    assert to_cell(text) == text


@settings(derandomize=True, max_examples=500, database=None, deadline=None)
@given(st.text("'= a\0\n", max_size=5))
def test_a_cell_reads_back_the_same_even_when_padded(text):
    assert from_cell(f" {to_cell(text)} ") == text
