"""Results in the user's own terms: the names of recordings and states, times, and the data's units."""

import datetime
import sys
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.signal import lfilter

import hdpvi
from hdpvi import hmm
from hdpvi.auto._segment.periods import main_periods
from hdpvi.io._recordings import read_recordings
from tests.support import levels

X, Z = levels()
NAMES = ["ada", "bo", "cy", "di", "ed", "flo"]
STEP = pd.Timedelta("20ms")
DATES = pd.date_range("2024-03-31 01:59:58", periods=200, freq=STEP, tz="Europe/Paris")  # The clocks change.
FRAMES = {name: pd.DataFrame(x, DATES, ["u", "v"]) for name, x in zip(NAMES, X, strict=True)}
PLAIN = pd.DataFrame(X[0], columns=["u", "v"])
SAVED = Path(__file__).parent.parent / "io/saved"


@pytest.fixture(scope="module")
def found():
    return hdpvi.segment(FRAMES)


def visits_of(found):
    """(recording, first row, length, state), one row at a time."""
    for number, labels in enumerate(found.labels):
        first = 0
        for state, run in groupby(labels[labels >= 0]):
            length = len(list(run))
            yield number, first, length, state
            first += length


def test_names_and_times_change_nothing_that_is_found(found):
    assert_array_equal(found.labels, hdpvi.segment(X).labels)
    assert found.recordings == tuple(NAMES)
    assert found.segments.start.dtype.kind == found.usage.sequence.dtype.kind == "i"
    assert "as a time" in str(found)


def test_visits_have_names_and_times(found):
    expected = [(NAMES[n], DATES[first], DATES[first] + size * STEP, k) for n, first, size, k in visits_of(found)]
    frame = found.to_frame()
    assert list(frame.columns) == ["sequence", "start", "stop", "state"]
    assert list(frame.itertuples(index=False, name=None)) == expected
    assert str(frame.start.dt.tz) == "Europe/Paris"
    assert found.to_frame(library="polars")["stop"].to_list() == frame.stop.tolist()
    assert found.to_frame(library="pyarrow")["sequence"].to_pylist() == frame.sequence.tolist()
    assert_array_equal(found.to_frame(library="numpy").state, frame.state)


def test_rows_and_usage_have_names_and_times(found):
    named = found.replace(names=["rest", "walk"])
    assert "walk" in str(named)
    with pytest.raises(ValueError, match="only 3 states"):
        found.replace(names=list("abcd"))
    states = np.array(["rest", "walk", "state 2"])
    rows = named.predict({"new": FRAMES["bo"][["v", "u"]].assign(note="x")}, as_frame=True)
    assert rows.time.tolist() == DATES.tolist()
    assert set(rows.sequence) == {"new"}
    assert_array_equal(rows.state, states[found.labels[1]])
    assert_allclose(rows.probability, found.probabilities[1, np.arange(200), found.labels[1]], atol=1e-3)

    usage = named.to_frame("recording")
    assert_array_equal(usage.sequence, np.repeat(NAMES, 3))
    assert_array_equal(usage.to_walk, found.usage.to_1)
    assert_allclose(usage.median_duration / STEP, found.usage.median_duration)
    assert_array_equal(hmm.usage(dict(zip(NAMES, found.labels, strict=True))).sequence, usage.sequence)


def test_a_description_agrees_with_naive_formulas(found):
    frames = {name: frame[: 200 - 9 * n].copy() for n, (name, frame) in enumerate(FRAMES.items())}
    frames["bo"].iloc[::7, 0] = np.nan
    other = found.apply(frames)
    rows = pd.concat(frames, names=["sequence"]).assign(state=other.labels[other.labels >= 0])
    visits = pd.DataFrame(visits_of(other), columns=["sequence", "first", "size", "state"])
    for line in other.describe().itertuples():
        own = rows[rows.state == line.state]
        mine = visits[visits.state == line.state]
        sizes = mine["size"]
        homes = own.groupby("sequence").size()
        assert (line.rows, line.visits, line.sequences) == (len(own), len(mine), len(homes))
        assert homes[line.main_sequence] == homes.max()
        assert_allclose([line.share, line.main_sequence_share], [len(own) / len(rows), homes.max() / len(own)])
        durations = [line.mean_duration / STEP, line.median_duration / STEP, line.max_duration / STEP]
        assert_allclose(durations, [sizes.mean(), sizes.median(), sizes.max()])
        assert_allclose([line.u_mean, line.v_mean], own[["u", "v"]].mean())
        assert_allclose([line.u_sd, line.v_sd], own[["u", "v"]].std(ddof=0))
        assert line.u_period is pd.NaT

        low, high = np.quantile(np.repeat(sizes, sizes), [0.25, 0.75], method="inverted_cdf")
        errors = {}
        for n, first, size, _ in mine[sizes.between(low, high)].to_numpy():
            part = frames[NAMES[n]][first : first + size]
            whole = own[["u", "v"]]
            squares = (part.mean() - whole.mean()) ** 2 + (part.std(ddof=0) - whole.std(ddof=0)) ** 2
            errors[NAMES[n], part.index[0], part.index[-1] + STEP] = (squares / rows[["u", "v"]].var(ddof=0)).sum()
        assert (line.typical_sequence, line.typical_start, line.typical_stop) == min(errors, key=errors.get)


@pytest.mark.parametrize("period", [2.5, 7.3, 31.0])
def test_a_period_is_found_in_noise_and_gaps_and_nowhere_else(period):
    rng = np.random.default_rng(0)
    lengths = np.array([300, 40, 410, 5, 250])
    phases = 2 * np.pi * np.arange(lengths.sum()) / period + rng.uniform(0, 7, 5).repeat(lengths)
    noise = rng.normal(size=(len(phases), 3))
    wave = 1e6 + np.sin(phases) + 0.5 * noise[:, 0] + rng.normal(0, 9, 5).repeat(lengths)
    wave[rng.random(len(wave)) < 0.1] = np.nan
    others = [
        noise[:, 1],
        noise[:, 2].cumsum(),
        lfilter([1], [1, -0.9], noise[:, 1]),
        0 * phases + 0.1,
        np.nan * phases,
    ]
    periods = main_periods(np.column_stack([wave, *others]), np.cumsum(lengths) - lengths, lengths)
    assert_allclose(periods, [period, *[np.nan] * 5], rtol=0.01)


def test_a_period_is_given_in_the_data_s_time(found):
    wave = pd.DataFrame({"u": np.sin(np.arange(200) * 2 * np.pi / 10), "v": 0.0}, DATES)
    assert_allclose(found.apply(wave).describe().u_period / STEP, [10], rtol=0.01)


def test_a_time_column_is_not_fitted_and_a_duration_can_be_a_time(found):
    frames = [frame.reset_index(drop=True).assign(time_ms=20 * np.arange(200)) for frame in FRAMES.values()]
    timed = hdpvi.segment(frames, duration="0.8s")
    assert timed.columns == ("u", "v")
    assert "Not fitted, as a time or an index: 'time_ms'" in timed.description
    assert_array_equal(timed.labels, hdpvi.segment(X, duration=40).labels)
    assert_array_equal(timed.to_frame().stop, 20 * timed.segments.stop)
    assert_array_equal(hmm.viterbi(timed.result.model, timed.result.posterior, frames), timed.labels)
    for duration in ("0.8s", "800 ms", datetime.timedelta(seconds=0.8), np.timedelta64(800, "ms"), 40 * STEP):
        assert_allclose([each._timeline.rows_in(duration, "") for each in (found, timed)], 40)


NAIVE = pd.date_range(DATES[0].tz_localize(None), periods=200, freq=STEP)
DAYS = pd.date_range("1600-01-01", periods=200, unit="s")


@pytest.mark.parametrize(
    ("data", "last"),
    [
        (PLAIN.assign(when=DATES), DATES[-1]),
        (PLAIN.assign(when=DATES.astype(str)), DATES[-1]),
        (PLAIN.assign(when=NAIVE.astype(str), frame=np.arange(200)), NAIVE[-1]),
        (PLAIN.assign(when=DATES.tz_convert(datetime.timezone(datetime.timedelta(hours=5.5)))), DATES[-1]),
        (PLAIN.assign(when=NAIVE.strftime("%Y/%m/%d %H:%M:%S.%f")), NAIVE[-1]),
        (PLAIN.assign(day=DAYS.date), DAYS[-1]),
        (
            PLAIN.assign(date=pd.date_range("2024", periods=200).strftime("%Y%m%d").astype(int)),
            pd.Timestamp("2024-07-18"),
        ),
        (PLAIN.assign(clock=NAIVE.strftime("%H:%M:%S.%f")), pd.Timedelta("02:00:01.98")),
        (PLAIN.assign(t=np.arange(200) / 4), 49.75),
        (PLAIN.set_axis(pd.period_range("2000-01", periods=200, freq="M")), pd.Timestamp("2016-08")),
        (PLAIN.set_axis(pd.Index(np.arange(200) + 1800, name="year")), 1999),
        (PLAIN.set_axis(pd.MultiIndex.from_product([["ada"], DATES])), DATES[-1]),
        (pl.from_pandas(PLAIN.assign(when=DATES)), DATES[-1]),
        (pl.from_pandas(PLAIN.assign(when=NAIVE - NAIVE[0])).lazy(), 199 * STEP),
        (pa.table(PLAIN.assign(when=DATES)), DATES[-1]),
        (PLAIN.assign(when=NAIVE).to_records(index=False), NAIVE[-1]),
    ],
)
def test_times_are_read_wherever_they_stand(found, data, last):
    assert list(hdpvi.as_sequences(read_recordings(data).data).column_names) == ["u", "v"]
    other = found.apply(data)
    assert len(other.to_frame(library="polars")) == len(other.segments)
    assert other.to_frame("row", library="pandas").time.iloc[-1] == last
    assert type(other.describe()).__module__.split(".")[0] == type(data).__module__.split(".")[0].replace(
        "numpy", "pandas"
    )


def test_a_sparse_matrix_that_is_a_dict_is_one_recording(found):
    assert_array_equal(found.predict(sparse.dok_array(X[0])), found.labels[:1])


def test_measurements_are_not_taken_for_times():
    rising = np.arange(200.0) ** 1.5
    assert read_recordings(pd.DataFrame({"gdp": rising})).left_out == []
    assert read_recordings(pd.DataFrame({"year": np.arange(200), "gdp": rising})).left_out == ["year"]
    assert read_recordings(pd.DataFrame({"hip x": rising, "hip y": X[0][:, 0]})).left_out == []
    assert list(read_recordings(PLAIN.assign(t=rising, note="x"), ["t", 0]).data.columns) == ["t", "u"]
    ambiguous = read_recordings(PLAIN.assign(when="01/02/2024"))
    assert (ambiguous.left_out, ambiguous.clocks) == (["when"], {})


def test_a_gap_is_in_no_duration_and_disorder_is_warned_of(found):
    late = DATES + pd.to_timedelta((np.arange(200) >= 110) * 1, "h")
    regular, paused = found.apply(FRAMES["ada"]), found.apply(PLAIN.set_axis(late))
    assert paused.describe().max_duration.tolist() == regular.describe().max_duration.tolist()
    assert paused.to_frame().stop.iloc[-1] == late[-1] + STEP
    with pytest.warns(UserWarning, match="goes back at row 100 of recording 'twice'"):
        twice = found.apply({"twice": PLAIN.set_axis(DATES[:100].append(DATES[:100]))})
    assert twice.describe().max_duration.tolist() == regular.describe().max_duration.tolist()
    with pytest.warns(UserWarning, match="only some"):
        assert found.apply([FRAMES["ada"], PLAIN]).to_frame().start.dtype.kind == "i"


def test_known_labels_go_by_name_and_all_survives_saving(tmp_path):
    frames = dict(zip([7, ("a", 1), np.int64(0), 2.5, datetime.date(2024, 1, 2), "z"], FRAMES.values(), strict=True))
    words = np.array(["rest", "walk", "run"])
    taught = hdpvi.segment(frames, known={("a", 1): words[Z[1]], 0: words[Z[2]], 7: words[Z[0]]})
    assert taught.recordings == (7, "a/1", 0, 2.5, "2024-01-02", "z")
    assert (taught.to_frame("row").state == words[Z].ravel()).mean() > 0.98
    hdpvi.save(tmp_path / "fit", taught)
    again = hdpvi.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(again.describe(), taught.describe())
    assert_allclose(again.apply(frames).probabilities[3:], taught.probabilities[3:], atol=0.01)


def test_older_files_are_described_in_rows():
    for old in (hdpvi.load(SAVED / "format-1-segmentation.hdpvi"), hdpvi.load(SAVED / "format-3.hdpvi")["found"]):
        assert old.recordings is None
        assert_array_equal(old.to_frame().to_numpy(), old.segments.tolist())
        assert_array_equal(old.describe().rows, np.bincount(old.labels[0]))
        assert_array_equal(old.apply(old.signal).labels, old.labels)


def test_a_notebook_gets_a_table_and_a_figure_and_no_library_is_needed(found, monkeypatch):
    html = found.replace(names=("<b>",))._repr_html_()
    assert html.count("<tr>") == 4
    assert "&lt;b&gt;" in html
    assert "data:image/png" in html
    for library in ("matplotlib", "pandas", "polars", "pyarrow"):
        monkeypatch.setitem(sys.modules, library, None)
    assert "<img" not in found._repr_html_()
    assert isinstance(found.describe(), np.recarray)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (X, {"duration": "5s"}, "no index or column of times"),
        (FRAMES, {"duration": "5 parsecs"}, "a time such as"),
        (FRAMES, {"duration": "1ms"}, "a single row lasts 20 ms"),
        (PLAIN.assign(time=np.arange(200)), {"duration": "5s"}, "no known unit"),
        (FRAMES, {"known": {"zed": Z[0]}}, "no recording 'zed'"),
        (FRAMES, {"columns": ["w"]}, "no column 'w'"),
        (X, {"columns": [0]}, "data frames"),
        ({"ada": PLAIN.assign(note="x")}, {}, "column 'note' of sequence 'ada'.*columns="),
        ({1: X[0], "1": X[1]}, {}, "rename one"),
        ({}, {}, "no sequence"),
    ],
)
def test_bad_input_is_explained(data, options, message):
    with pytest.raises(ValueError, match=message):
        hdpvi.segment(data, **options)


@pytest.fixture
def pyplot():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    yield pyplot
    pyplot.close("all")


def texts(labels):
    return [label.get_text() for label in labels]


def test_the_figure_takes_a_choice_and_names_its_channels(found, pyplot):
    ax = found.plot(recordings=["cy", 0], columns="v", start="1s", stop=DATES[150])
    assert texts(ax.get_yticklabels()) == ["cy", "ada"]
    assert texts(ax.get_yticklabels(minor=True)) == ["v", "v"]
    assert_allclose(ax.get_xlim(), pyplot.matplotlib.dates.date2num(DATES[[50, 150]]), rtol=0, atol=1e-9)
    assert np.corrcoef(ax.lines[0].get_ydata(), X[2][50:150, 1])[0, 1] < -0.999  # The vertical axis points down.
    assert len(found.plot(recordings="bo", start="2024-03-31 03:00").lines[0].get_xdata()) == 100
    for options, message in {"recordings": "no recording", "columns": "no column", "start": "a date"}.items():
        with pytest.raises(ValueError, match=message):
            found.plot(**{options: "what"})
    with pytest.raises(ValueError, match="no rows"):
        found.plot(start="1h")


def test_fifty_recordings_are_all_drawn_and_named(found, pyplot):
    many = found.apply({f"mouse {n}": X[n % 6][:24] for n in range(50)})
    ax = many.plot()
    assert texts(ax.get_yticklabels()) == list(many.recordings)
    assert (len(ax.images), len(ax.lines)) == (50, 0)
    ax.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert not any(a.overlaps(b) for a, b in pairwise(boxes))


def test_the_visits_that_are_drawn_are_the_typical_ones(found, pyplot):
    panels = found.plot_visits(states=[2, 0], columns="v").axes
    for ax, line in zip(panels, found.describe().iloc[[2, 0]].itertuples(), strict=True):
        expected = FRAMES[line.typical_sequence].v[line.typical_start : line.typical_stop - STEP]
        assert_allclose(ax.lines[0].get_ydata(), expected)
    assert panels[0].get_ylim() == panels[1].get_ylim()


def test_transitions_are_counted_within_recordings(found, pyplot):
    ax = hdpvi.plot.transitions([[0, 0, 1, 0, 1], [2, 1, 0, 2]], names="abc")
    cells = {text.get_position()[::-1]: text.get_text() for text in ax.texts}
    assert cells == {(0, 1): "2", (0, 2): "1", (1, 0): "2", (2, 1): "1"}
    assert_allclose(ax.images[0].get_array()[0, 1:], [2 / 3, 1 / 3])
    assert sum(map(int, texts(found.plot_transitions().texts))) == len(found.segments) - 6
