import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from hdpvi.io import format_labels, read_table

CLEAN = """\
take,frame,x,é,action
13_29,0,0.5,-1.25,walk
13_29,1,NA,1200.5,walk
13_29,2,-2.5,,run
007,0,1.5,3e-2,NA
007,1,4,0.75,run
"""
VALUES = [[[0.5, -1.25], [np.nan, 1200.5], [-2.5, np.nan]], [[1.5, 0.03], [4, 0.75]]]
NOISE = [0.3, -1.2, 0.8, 0.1, 2.5, -0.7, 0.4, -0.2]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


def beside_noise(**columns):
    return pd.DataFrame({name: list(cells) for name, cells in columns.items()} | {"x": NOISE}).to_csv(index=False)


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons": EUROPEAN,
    "declared": "sep=;\n" + EUROPEAN,
    "thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "european thousands": EUROPEAN.replace("1200,5", "1.200,5"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",,", ",nan,").replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "title": "Monday, in the lab\nRate,100\n\n" + CLEAN,
    "padded title": "Monday;;;;\n;;;;\n" + EUROPEAN,
    "title as wide as the table": "Monday,in the lab,with Ada,and Bob,again\n" + CLEAN,
    "comments": "# one, two, three, four, five\n" + CLEAN,
    "units": CLEAN.replace("action\n", "action\n,,m,m/s,\n"),
    "title and two rows of units": "Subject,Ada,Date,2024-01-05,10:31\n"
    + CLEAN.replace("action\n", "action\nTS,RN,m,V,\n,,Avg,Smp,\n"),
    "long preamble": "key: value\n" * 5 + CLEAN,
    "number in the title": "Trajectories\n100\n" + CLEAN,
    "comments between rows": CLEAN.replace("run\n", "run\n# paused\n"),
    "german excel": EUROPEAN.replace(";NA;", ";#NV;").replace("\n", "\r\n").encode("cp1252"),
    "swiss thousands": CLEAN.replace("1200.5", "1\u2019200.5"),
    "no units": CLEAN.replace("action\n", "action\n,-,-,-,\n"),
    "blank rows": CLEAN.replace("run\n", "run\n\n,,,,\n  \n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them(read, form):
    table = read(FORMS[form], truth="action")
    assert (table.columns, table.sequence_column, table.sequence_ids) == (["x", "é"], "take", ["13_29", "007"])
    np.testing.assert_equal(table.sequences, [np.array(values) for values in VALUES])
    assert [labels.tolist() for labels in table.truth] == [["walk", "walk", "run"], ["", "run"]]
    assert format_labels(table, [[2, 2, 0], [1, 0, -1]]) == (
        'take,frame,step,state\n"13_29",0,0,2\n"13_29",1,1,2\n"13_29",2,2,0\n"007",0,0,1\n"007",1,1,0\n'
    )


@settings(derandomize=True, max_examples=60)
@given(
    arrays(float, st.tuples(st.integers(2, 6), st.just(3)), elements=st.floats(-1e9, 1e9) | st.just(np.nan)),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (",", ",")]),
    st.booleans(),
)
def test_reads_what_pandas_writes(read, values, marks, index):
    values = np.vstack([np.full(3, 0.5), values, np.full(3, -0.5)])
    text = pd.DataFrame(values, columns=["a", "b, c", "d"]).to_csv(sep=marks[0], decimal=marks[1], index=index)
    np.testing.assert_equal(read(text, columns=["a", "b, c", "d"]).sequences, [values])


def test_mocap6_needs_no_options(shared):
    table, frame = read_table(shared / "data/mocap6.csv"), pd.read_csv(shared / "data/mocap6.csv")
    assert table.sequence_ids == list(frame.recording.unique())
    np.testing.assert_allclose(np.concatenate(table.sequences), frame.iloc[:, 2:-1])
    assert [note.split("'")[1] for note in table.notes] == ["recording", "frame", "action"]


@pytest.mark.parametrize("delimiter", [",", " ", "\t"])
@pytest.mark.parametrize("names", ["", "a", "ab", "abc"])
def test_reads_what_numpy_writes(read, delimiter, names):
    values, text = np.random.default_rng(0).normal(size=(9, len(names) or 2)), io.StringIO()
    np.savetxt(text, values, delimiter=delimiter, header=delimiter.join(names))
    table = read(text.getvalue())
    np.testing.assert_equal(table.sequences, [values])
    assert table.columns == (list(names) or ["column 1", "column 2"])


@pytest.mark.parametrize("index", [False, True])
def test_pandas_default_names_are_not_data(read, index):
    values = np.reshape(NOISE, (4, 2))
    np.testing.assert_equal(read(pd.DataFrame(values).to_csv(index=index)).sequences, [values])


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("Time (s)", NOISE),
        ("Unnamed: 0", NOISE),
        ("k", range(8)),
        ("k", [0, 1, 2, 3, 0, 1, 2, 3]),
        ("k", [0.0, 0.033, 0.067, 0.1, 0.133, 0.167, 0.2, 0.3]),
        ("t", [0, 1, 5, 5, 20, 21, 50, 90]),
        ("id", [9, 4, 7, 1, 3, 8, 2, 6]),
        ("when", [f"2024-01-0{day}" for day in range(1, 9)]),
        ("when", [f"{day} Jan 2024" for day in range(1, 8)] + ["NA"]),
        ("when", [f"Monday, March {day}, 2024" for day in range(1, 9)]),
        ("when", [20240301, 20231130, 20240105, 20240229, 20220814, 20240301, 20210607, 20241231]),
        ("k", range(8, 0, -1)),
        ("time", range(8, 0, -1)),
        ("code", ["007", "120", "033", "950", "004", "311", "070", "208"]),
        *((name, NOISE) for name in ("Time (msec)", "unix_time", "frame_num", "created_at", "Unnamed: 0.1", "...1")),
    ],
)
def test_times_and_indices_are_never_silently_fitted(read, name, cells):
    table = read(beside_noise(**{name: cells}))
    assert (table.columns, list(table.carried), table.sequence_column) == (["x"], [name], None)
    assert any(note.startswith(f"Left out {name!r}") for note in table.notes)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("k", [0, 0, 1, 5, 5, 20, 21, 90]),
        ("k", [90, 50, 21, 20, 5, 4.5, 1, 0]),
        ("k", [1_700_000_000 + 1000 * round(10 * value) for value in NOISE]),
        ("k", [3, 7, 0, 5, 1, 6, 2, 4]),
        ("k", [0, 1, 2, 0, 1, 2, 0, 1]),
        ("sample", [30, 7, 0, 52, 1, 16, 2, 4]),
    ],
)
def test_what_may_be_a_time_is_fitted_with_a_note(read, name, cells):
    table = read(beside_noise(**{name: cells}))
    assert table.columns == [name, "x"]
    assert [note.split("'")[1] for note in table.notes if "may be a time" in note] == [name]


@pytest.mark.parametrize("name", ["reaction_time", "T", "step length", "heat index", "day"])
def test_measurements_with_timelike_names_are_fitted(read, name):
    table = read(beside_noise(**{name: NOISE}))
    assert table.columns == [name, "x"]
    assert not any(repr(name) in note for note in table.notes)


def test_a_date_in_parts_is_neither_fitted_nor_split_into_months(read):
    table = read(beside_noise(year=[2024] * 8, month="11112222", day=[28, 29, 30, 31, 1, 2, 3, 4]))
    assert (table.columns, list(table.carried), table.sequence_column) == (["x"], ["year", "month", "day"], None)


@pytest.mark.parametrize(
    "text",
    [
        '"x"\n' + "".join(f'"{n + 1}" {value}\n' for n, value in enumerate(NOISE)),  # R's write.table
        pd.Series(NOISE, pd.date_range("2024", periods=8)).to_csv(),
        pd.DataFrame({"x": NOISE}, [list("abababab"), [9, 2, 40, 7, 1, 33, 5, 6]]).to_csv(),
        '"g" "x"\n' + "".join(f'"{7 * n % 11}" "a" {value}\n'.replace(".", ",") for n, value in enumerate(NOISE)),
        "x\tg\n" + "".join(f"gene{7 * n % 11}\t{value}\ta\n" for n, value in enumerate(NOISE)),
        pd.Series(NOISE, pd.date_range("2024", periods=8, name="day")).to_csv(),
        pd.Series(NOISE, pd.MultiIndex.from_product([list("ab"), range(4)])).to_csv(),
    ],
    ids=["R", "series", "two levels", "R subset", "R names", "named index", "series of two levels"],
)
def test_an_unnamed_index_is_left_out(read, text):
    np.testing.assert_equal(np.concatenate(read(text).sequences), np.array(NOISE)[:, None])


@pytest.mark.parametrize(
    "text",
    [
        "Subject,12\nx,y\n1.5,2.25\n0.5,4\n",
        "x y\n1,5 2,25\n0,5 4\n",
        "date;id;x;y\n20.01;1.1;1,5;2,25\n21.01;1.1;0,5;4\n",
    ],
    ids=["numbered title", "spaces and decimal commas", "points in ids and dates"],
)
def test_nothing_beside_the_measurements_changes_them(read, text):
    table = read(text)
    assert (table.columns, table.sequences[0].tolist()) == (["x", "y"], [[1.5, 2.25], [0.5, 4]])


@pytest.mark.parametrize(
    "above",
    [
        "Gait study,Monday\nx,y\n",
        "Subject,Ada\nx,y\n",
        "Date,2024-01-05\nRate,0.5\nGain,2\nx,y\n",
        "Gait study,Monday\nx,y\nm,m/s\n",
        "x,y\n,furlongs\n",
        "# x y\n",
    ],
)
@pytest.mark.parametrize("delimiter", ",\t")
def test_the_header_is_found_among_rows_as_wide_as_it(read, above, delimiter):
    table = read((above + "1.5,2.25\n0.5,4\n" * 4).replace(",", delimiter))
    assert (table.columns, table.sequences[0].tolist()) == (["x", "y"], [[1.5, 2.25], [0.5, 4]] * 4)


def test_the_name_of_a_bare_series_is_no_measurement(read):
    values = np.random.default_rng(0).normal(size=(8, 1))
    np.testing.assert_equal(read(pd.Series(values[:, 0]).to_csv(index=False)).sequences, [values])


def test_named_columns_settle_which_row_is_the_header(read):
    text = "x,y\nrods,furlongs\n1.5,2.25\n0.5,4\n"
    assert "If line 1 is the header, name its columns with --columns" in read(text).notes[0]
    assert read(text, columns="y").sequences[0].tolist() == [[2.25], [4]]


def test_repeated_names_are_joined_with_those_below(read):
    names = pd.MultiIndex.from_product([["hip", "knee"], ["x", "y"]])
    table = read(pd.DataFrame(values := np.reshape(NOISE * 2, (4, 4)), columns=names).to_csv())
    assert table.columns == ["hip x", "hip y", "knee x", "knee y"]
    np.testing.assert_equal(table.sequences, [values])


@pytest.mark.parametrize("above", ["# x,y", "# x (m) y (m)", "% x y", "# where the marker was", "# rows: 4\n# type: a"])
def test_any_comment_may_stand_above_numbers_between_spaces(read, above):
    np.savetxt(text := io.StringIO(), values := np.reshape(NOISE, (4, 2)), footer="the end")
    np.testing.assert_equal(read(f"{above}\n{text.getvalue()}").sequences, [values])


@pytest.mark.parametrize(("width", "index"), [(2, [9, 4, 7]), (4, None)])
def test_pandas_default_names_are_not_counts(read, width, index):
    counts = np.reshape([5, 0, 3, 8, 1, 1, 7, 2, 6, 4, 0, 9][: 3 * width], (3, width))
    np.testing.assert_equal(read(pd.DataFrame(counts, index).to_csv(index=bool(index))).sequences, [counts])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x\n0.5\n\n0.2\n", "line 3 and any others that are blank"),
        ("x,y\n,\n1.5,2\n0.3,4\n", "line 2, whose cells are all empty"),
        ("x;y\n900;5\n1.234;6\n", "'1.234' on line 3"),
        ("0\n5\n3\n", "line 1, '0', as data"),
        ("0\n0.0998334\n0.198669\n", "line 1, '0', as data"),
        ("0\n0.09983341664682815\n0.5\n", "line 1 as the header"),
        ("0\n5.5\n3.0\n", "line 1 as the header"),
        ("1,5\n2,25\n", "line 1: '1,5' may be one number or two"),
    ],
)
def test_a_doubtful_reading_is_noted_with_its_line(read, text, words):
    assert any(words in note for note in read(text).notes)


def test_options_override_and_notes_say_so(read):
    table = read(CLEAN, columns=["é", "frame"], ignore="take")
    assert (table.columns, table.sequence_ids, table.sequences[0].shape) == (["é", "frame"], ["0"], (5, 2))
    assert any("Fitting 'frame' as asked" in note for note in table.notes)
    assert any("'frame' goes back on line 5" in note for note in read(CLEAN, ignore="take").notes)
    assert read("x\n1,5\n2,25\n", decimal=",").sequences[0].tolist() == [[1.5], [2.25]]
    assert read("x:y\n1:2\n", delimiter=":").columns == ["x", "y"]
    assert read("я\n1\n".encode("cp1251"), encoding="cp1251").columns == ["я"]


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"SubjectID": "11112222"}, "SubjectID"),
        ({"subject": "11112222", "trial": "aabbccdd"}, "trial"),
        ({"subject": "11112222", "trial": "11221122"}, "subject/trial"),
        ({"subject": "11111111", "clip": "aaaabbbb", "k": "01230123"}, "clip"),
        ({"action": "aaaabbbb", "k": "01234567"}, None),
        ({"action": "aaabbbaa", "frame": "01201201"}, None),
        ({"label": "00110011"}, None),
    ],
)
def test_sequence_column(read, columns, expected):
    table = read(beside_noise(**columns))
    assert (table.sequence_column, table.columns) == (expected, ["x"])


def test_interleaved_sequences_return_in_the_files_order(read):
    table = read('id,step,x\n"b,\n1",-2,0.5\n=1+1,-2,0.7\n\n"b,\n1",-1,0.1\n=1+1,-1,0.2\n')
    assert [rows.tolist() for rows in table.rows] == [[0, 2], [1, 3]]
    assert [lines.tolist() for lines in table.lines] == [[2, 6], [4, 8]]
    table = read("id,step,x\nb,0,0.5\n=1+1,0,0.7\nb,1,0.1\n=1+1,1,0.2\nb,2,0\nb,3,0\n@c,4,1\nb,4,3\n")
    assert format_labels(table, np.arange(15).reshape(3, 5)).replace('"', "").splitlines() == [
        *("id,step (input),step,state", "b,0,0,0", "'=1+1,0,0,5", "b,1,1,1", "'=1+1,1,1,6"),
        *("b,2,2,2", "b,3,3,3", "'@c,4,0,10", "b,4,4,4"),
    ]
    assert format_labels(read("time,x\n-0.5,1\n"), [[3]]) == "time,step,state\n-0.5,0,3\n"
    with pytest.raises(ValueError, match=r"shape \(3, 5\)"):
        format_labels(table, np.zeros((3, 4), int))


def test_rows_that_stand_alone_are_not_split_and_keep_their_names(read):
    table = read("subject,name,x\na,ada,0.5\nb,bob,0.1\na,cy,0.7\nb,di,0.2\na,ed,0\nb,flo,1\n", sequence=())
    np.testing.assert_equal(table.sequences, [np.array([[0.5], [0.1], [0.7], [0.2], [0], [1]])])
    assert list(table.carried) == ["subject", "name"]


def test_empty_cells_are_a_step_only_if_all_columns_are_measurements(read):
    table = read("x,y\n1,2\n,\n\n3,4\n,\n")
    np.testing.assert_equal(table.sequences, [np.array([[1, 2], [np.nan, np.nan], [3, 4]])])
    assert table.lines[0].tolist() == [2, 3, 5]
    assert len(read("time,y\n1,2\n,\n3,4\n").sequences[0]) == 2


@pytest.mark.parametrize(
    ("text", "symbols", "codes"),
    [
        ("time,note\n0,G\n1,C\n2,NA\n3,G\n", ["C", "G"], [1, 0, np.nan, 1]),
        ("die\n10\n2\n10\n", ["2", "10"], [1, 0, 1]),
        ("base\nC\nA\nC\n", ["A", "C"], [1, 0, 1]),
        ("sleep\n" + "Stage 2\nStage 1\n" * 4, ["Stage 1", "Stage 2"], [1, 0] * 4),
        ("0\nC\nA\nC\n", ["A", "C"], [1, 0, 1]),
        ("G\nC\nG\n", ["C", "G"], [1, 0, 1]),
    ],
)
def test_symbols(read, text, symbols, codes):
    table = read(text, symbols=True)
    assert table.symbols == symbols
    np.testing.assert_equal(table.sequences, [np.array(codes)[:, None]])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN.replace("-2.5", "oops"), {}, "line 4, column 'x': 'oops'"),
        (CLEAN.replace("-2.5", "2_5"), {}, "line 4, column 'x': '2_5'"),
        (CLEAN.replace("-2.5", "-inf"), {}, "line 4, column 'x': '-inf' is not a finite"),
        (EUROPEAN.replace("-2,5", "2.500"), {}, "line 4, column 'x': '2.500'.*--decimal"),
        ("x,y\n" + "1,0.5\n" * 5000 + "1,?!\n", {}, "line 5002, column 'y'"),
        ("oops,0.5\n1.5,2.5\n0.5,1.5\n", {}, "line 1, column 'column 1': 'oops'"),
        ("x,y\n1,12%\n2,15%\n", {}, "line 2, column 'y': '12%'"),
        ("x;y\n1,234;5\n2,500;6\n", {}, "line 2.*'1,234'.*--decimal"),
        ("x\n1,5\n2,25\n", {}, "line 2.*one number or two.*--decimal"),
        ("1,5\n-0,25\n", {}, "line 1.*one number or two.*--decimal"),
        ("x,y\n1,\n2,NA\n", {}, "'y' has no values.*--ignore"),
        ("x,y,x\n1,2,3\n", {}, "line 1.*more than one column named 'x'"),
        (CLEAN + "007,2,1\n", {}, "line 7 has 3 cells where the table has 5"),
        (CLEAN + "007,2,1,1,run,1\n", {}, "line 7 has 6 cells"),
        ("x,y\n1,2.5,3\n4,5.5,6\n", {}, "line 2 has 3 cells where the table has 2"),
        (CLEAN + "Total,3,1,1,\n", {}, "line 7: 'Total'"),
        (CLEAN + ",2,1,1,run\n", {"sequence": "take"}, "line 7, column 'take'.*empty"),
        (CLEAN.replace("1200.5,walk", '1200.5,"walk'), {}, "line 3 has a quote that is never closed"),
        ('x,y\n1,"2\n' + "1,2\n" * 50_000, {}, "line 2.*quote"),
        (CLEAN, {"columns": ["z"]}, "--columns: there is no column 'z'; the columns are 'take', 'frame', 'x'"),
        (CLEAN, {"columns": ["x"], "ignore": ["x"]}, "--columns and again by --ignore"),
        (CLEAN, {"columns": ["action"]}, "line 2, column 'action': 'walk'"),
        (CLEAN, {"ignore": ["x", "é"]}, "no column is left.*'action'"),
        (CLEAN, {"symbols": True}, "one column.*--columns"),
        (CLEAN, {"decimal": ";"}, "--decimal"),
        (CLEAN, {"delimiter": "::"}, "--delimiter"),
        (CLEAN, {"encoding": "runes"}, "--encoding"),
        (FORMS["cp1252"], {"encoding": "utf-8"}, "line 1 is not utf-8.*--encoding"),
        (FORMS["gzip"][:-9], {}, "gzip file is damaged"),
        ("id,x\nZoë,1\n".encode() + "Zoë,2\n".encode("cp1252"), {}, "line 3 is not UTF-8, although"),
        ("date,x,y\n2024-01-01,ERR,ERR\n2024-01-02,1.5,2\n2024-01-03,0.5,1\n", {}, "line 2, column 'x': 'ERR'"),
        ("x;y;\n1;2,5;3\n2;5,5;6\n", {}, "line 2 has 3 cells"),
        (b"PK\x03\x04", {}, "workbook"),
        ("x,y\n1,\0\n", {}, "line 2 holds binary"),
        ("\n", {}, "empty"),
        ("x,y\n", {}, "no rows"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_errors_name_the_place_and_the_cure(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@settings(derandomize=True, max_examples=300)
@given(st.lists(st.sampled_from([*',,;\t "#\n\n\n.-', "1", "0", "2.5", "x", "id", "time", "NA", "inf"]), max_size=30))
def test_any_text_is_read_or_refused_in_our_words(read, pieces):
    try:
        table, refusal = read("".join(pieces)), ""
    except ValueError as error:
        table, refusal = None, str(error)
    if table:
        assert not np.isinf(np.concatenate(table.sequences)).any()
    else:
        assert any(word in refusal for word in ("line", "column", "file is empty", "no rows"))
