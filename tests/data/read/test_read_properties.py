import contextlib
import csv
import io
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesdemand as bd


def seeded(examples):
    return settings(derandomize=True, database=None, deadline=None, max_examples=examples)


def written(rows, delimiter, ending="\n", quoting=csv.QUOTE_MINIMAL):
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=delimiter, lineterminator=ending, quoting=quoting).writerows(rows)
    return buffer.getvalue()


DELIMITERS = st.sampled_from(",;\t|")
LABELS = st.text("abñЖ茶 ,;|\t\"'\n", max_size=6).map(lambda middle: f"q{middle}z")
ROWS = st.tuples(st.floats(allow_nan=False, allow_infinity=False), st.integers(-(2**63), 2**63 - 1), LABELS)


@seeded(150)
@given(
    rows=st.lists(ROWS, min_size=1, max_size=8),
    copies=st.sampled_from([1, 1, 250]),
    delimiter=DELIMITERS,
    ending=st.sampled_from(["\n", "\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    title=st.sampled_from([[], [["Survey of shops"], []]]),
    header=st.sampled_from([["x", "n", "label"], [" X", "N ", "Label"]]),
)
def test_any_table_round_trips_exactly(read, rows, copies, delimiter, ending, quoting, encoding, title, header):
    rows = [(0.5, 1, "first"), *rows] * copies
    content = written([*title, header, *rows], delimiter, ending, quoting).encode(encoding)
    frame = read(content, columns=["x", "n", "label"])
    assert list(frame) == ["x", "n", "label"]
    assert list(frame.itertuples(index=False, name=None)) == rows


@seeded(200)
@given(
    amounts=st.lists(st.integers(-(10**4), 10**4) | st.integers(-(10**10), 10**10), min_size=1, max_size=4),
    places=st.integers(0, 4),
    marks=st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", "\xa0"), (".", "'")]),
    delimiter=st.sampled_from(";\t|"),
)
def test_a_local_number_is_read_rightly_or_refused(read, amounts, places, marks, delimiter):
    values = [amount / 10**places for amount in amounts]
    cells = [f"{value:,.{places}f}".translate({ord("."): marks[0], ord(","): marks[1]}) for value in values]
    content = written([["shop", "x"], *(["a", cell] for cell in cells)], delimiter)
    assert read(content, decimal=marks[0]).x.tolist() == values
    try:
        assert read(content).x.tolist() == values
    except bd.DataError as error:
        assert "decimal=" in str(error) and places in (0, 3)


@seeded(100)
@given(
    values=st.lists(st.integers(0, 9) | st.floats(0, 1e6), min_size=3, max_size=30),
    word=st.text("bcdxyz?*-", min_size=1, max_size=5),
    position=st.integers(0, 30),
    delimiter=DELIMITERS,
)
def test_a_stray_word_is_always_named(read, values, word, position, delimiter):
    position = min(position, len(values))
    cells = [*values[:position], word, *values[position:]]
    content = written([["id", "x", "price"], *([i, cell, 0.5] for i, cell in enumerate(cells))], delimiter)
    with pytest.warns(bd.DataWarning) as caught:
        assert len(read(content)) == len(cells)
    assert f"{word!r} on line {position + 2}," in str(caught[0].message)
    expected = [*values[:position], np.nan, *values[position:]]
    np.testing.assert_array_equal(read(content, missing_values=[word]).x, expected)


PIECES = [*',,;\t\n\n\n\r" .-%$()\0', "1", "0", "1.234", "1,5", "1e999", "inf", "x", "é", "NA", "Total", "# ", "sep="]


@seeded(400)
@given(
    content=st.lists(st.sampled_from(PIECES), max_size=30).map("".join) | st.binary(max_size=40),
    start=st.sampled_from(["", "x,y\n", "x;y\n1;2\n3;4\n"]),
    options=st.sampled_from([{}, {"columns": ["x"]}, {"header_row": 2}, {"decimal": ","}, {"delimiter": " "}]),
)
def test_anything_gives_a_table_or_a_data_error(read, content, start, options):
    with warnings.catch_warnings(), contextlib.suppress(bd.DataError):
        warnings.simplefilter("ignore", bd.DataWarning)
        frame = read(start.encode() + (content.encode() if isinstance(content, str) else content), **options)
        assert len(frame) and frame.columns.is_unique
