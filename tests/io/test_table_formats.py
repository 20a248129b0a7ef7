"""Tables as trackers and libraries write them, and several at once."""

import gzip
import pickle
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

from hdpvi.io import format_labels, format_segments, read_table

X = np.random.default_rng(0).normal(size=(10, 6)).round(3)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def lines(template, delimiter=",", rows=X):
    return "".join(template.format(n + 1, delimiter.join(map(str, row))) + "\n" for n, row in enumerate(rows))


def save_hdf5(path, matlab=False, **arrays):
    with h5py.File(path, "w", userblock_size=512 * matlab) as file:
        for name, array in arrays.items():
            file[name] = array.T if matlab else array
            if matlab:
                file[name].attrs["MATLAB_class"] = np.bytes_("double")


@pytest.mark.parametrize("step", ["tstep_id", "frame_id", "obs_id"])
@pytest.mark.parametrize("interleaved", [False, True])
def test_an_id_that_numbers_the_steps_splits_nothing(step, interleaved):
    frame = pd.DataFrame({"seq_id": np.repeat([0, 1, 2], 10), step: np.tile(range(10), 3), "x": X[:, :3].T.ravel()})
    frame.sort_values([step, "seq_id"] if interleaved else ["seq_id", step]).to_csv("in.csv", index=False)
    np.testing.assert_equal(read_table("in.csv").sequences, list(X.T[:3, :, None]))


@pytest.mark.parametrize("options", [{}, {"header": False}, {"sep": " "}, {"index": True}])
@pytest.mark.parametrize("width", [1, 3])
def test_true_and_false_are_one_and_zero(write, options, width):
    flags = X[:, :width] > 0
    text = pd.DataFrame(flags, columns=list("pqr")[:width]).to_csv(**{"index": False} | options)
    for form in text, text.upper():
        np.testing.assert_equal(read_table(write(form)).sequences, [flags * 1.0])


def test_flags_stand_beside_numbers_but_not_among_them(write):
    table = read_table(write("n,true,c_v\n4,True,False\n0,,True\n7,False,True\n"))
    np.testing.assert_equal(table.sequences, [np.array([[4, 1, 0], [0, np.nan, 1], [7, 0, 1]])])
    with pytest.raises(ValueError, match="line 3, column 'x': 'True'"):
        read_table(write("x\n0.5\nTrue\n0.1\n"))


@pytest.mark.parametrize("animals", [[], [["ann"]]])
def test_deeplabcut_confidences_are_left_out(animals):
    levels = [["net"], *animals, ["nose", "tail"], ["x", "y", "likelihood"]]
    names = ["scorer", *["individuals"] * len(animals), "bodyparts", "coords"]
    pd.DataFrame(X, columns=pd.MultiIndex.from_product(levels, names=names)).to_csv("in.csv")
    table, animal = read_table("in.csv"), "ann " * len(animals)
    assert table.columns == [animal + name for name in ("nose x", "nose y", "tail x", "tail y")]
    np.testing.assert_equal(table.sequences, [X[:, [0, 1, 3, 4]]])
    assert any("confidences" in note for note in table.notes)
    for name in f"{animal}nose likelihood", f"net {animal}nose likelihood":
        np.testing.assert_equal(read_table("in.csv", columns=name).sequences, [X[:, [2]]])


def test_sleap_tracks_are_sequences_and_may_be_empty(write):
    header = "track,frame_idx,instance.score,head.x,head.y,head.score\n"
    np.testing.assert_equal(read_table(write(header + lines(",{},{}", rows=X[:, :4]))).sequences, [X[:, 1:3]])
    two = lines("a,{0},{1}\nb,{0},{1}", rows=X[:, :4])
    np.testing.assert_equal(read_table(write(header + two)).sequences, [X[:, 1:3]] * 2)
    with pytest.raises(ValueError, match=r"line 3 repeats its 'frame_idx'.*several tracks"):
        read_table(write(header + two.replace("a", "").replace("b", "")))


def test_a_sleap_analysis_has_a_sequence_for_each_track():
    points = np.stack([X, -X]).reshape(2, 10, 3, 2)
    points[1, :4] = np.nan
    names = {"node_names": np.array([b"a", b"b", b"c"]), "track_names": np.array([b"ann", b"bob"])}
    save_hdf5("in.h5", tracks=points.transpose(0, 3, 2, 1), **names)
    table = read_table("in.h5")
    assert (table.sequence_ids, table.columns[:3]) == (["ann", "bob"], ["a.x", "a.y", "b.x"])
    np.testing.assert_equal(table.sequences, [X, -X[4:]])


VICON = "Trajectories\n100\n,,hip,,,toe,,\nFrame,Sub Frame,X,Y,Z,X,Y,Z\n,,mm,mm,mm,mm,mm,mm\n" + lines("{},0,{}")
DEVICES = "Devices\n1000\n,,Plate,\nFrame,Sub Frame,Fx,Fy\n,,N,N\n1,0,5,2\n1,1,3,8\n2,0,9,1\n2,1,4,4\n\n"
TRC = "PathFileType\t4\t(X/Y/Z)\ta.trc\nDataRate\tNumFrames\n60\t10\nFrame#\tTime\thip\t\t\ttoe\t\t\t\n"
TRC += "\t\tX1\tY1\tZ1\tX2\tY2\tZ2\n\n" + lines("{0}\t{0}.5\t{1}\t", "\t")
MOTIVE = "Format Version,1.23,Take Name,a\n\n,Type" + ",Marker" * 6 + "\n,Name,hip,hip,hip,toe,toe,toe\n"
MOTIVE += ",," + ",".join(["Position"] * 6) + "\nFrame,Time (Seconds),X,Y,Z,X,Y,Z\n" + lines("{0},{0}.5,{1}")


@pytest.mark.parametrize(
    "text",
    [VICON, VICON.replace(",", "\t"), DEVICES + VICON, VICON + "\n" + DEVICES, TRC, TRC.replace("\t\n", "\n"), MOTIVE],
    ids=["Vicon", "tabs", "devices first", "devices last", "TRC", "trimmed TRC", "Motive"],
)
def test_coordinates_are_named_by_marker(write, text):
    table = read_table(write(text))
    names = [name.replace(" Position", "") for name in table.columns]
    assert names == [f"{marker} {axis}" for marker in ("hip", "toe") for axis in "XYZ"]
    np.testing.assert_equal(table.sequences, [X])


def test_a_trackers_sections_gaps_and_counts(write):
    table = read_table(write(DEVICES + VICON), variable="Devices")
    assert (table.columns, table.lines[0].tolist()) == (["Plate Fx", "Plate Fy"], [6, 7, 8, 9])
    np.testing.assert_equal(read_table(write(VICON + "11,0,1,2,3\n")).sequences[0][-1], [1, 2, 3, *[np.nan] * 3])
    with pytest.raises(ValueError, match="cut short: it has 10 of 12 frames"):
        read_table(write(TRC.replace("60\t10", "60\t12")))


SAVERS = {
    "in.npy": lambda path: np.save(path, X),
    "in.npz": lambda path: np.savez_compressed(path, x=X, rate=100, names=list("abcdef")),
    "sparse.npz": lambda path: sparse.save_npz(path, sparse.csr_array(X)),
    "records.npy": lambda path: np.save(path, np.rec.fromarrays(X.T)),
    "in.mat": lambda path: io.savemat(path, {"trial": {"x": X, "rate": 100, "name": "walk"}}),
    "v4.mat": lambda path: io.savemat(path, {"x": X}, format="4"),
    "v73.mat": lambda path: save_hdf5(path, matlab=True, x=X),
    "in.h5": lambda path: save_hdf5(path, **{"deep/x": X}),
    "in.mtx": lambda path: io.mmwrite(path, X),
    "in.parquet": lambda path: pd.DataFrame(X, pd.date_range("2024", periods=10)).to_parquet(path),
    "vectors.parquet": lambda path: pd.DataFrame({"embedding": list(X)}).to_parquet(path),
    "in.feather": lambda path: pd.DataFrame(X, columns=list("abcdef")).to_feather(path),
}


@pytest.mark.parametrize("name", SAVERS)
def test_stored_arrays_are_read_and_damaged_ones_refused(tmp_path, write, name):
    SAVERS[name](name)
    raw = (tmp_path / name).read_bytes()
    for path in name, write(gzip.compress(raw), "packed" + (tmp_path / name).suffix):
        np.testing.assert_equal(read_table(path).sequences, [X])
    with pytest.raises(ValueError, match=f"{name}: this is an? .* file, but it cannot be read"):
        read_table(write(raw[: len(raw) // 2], name))


def test_a_frames_columns_have_roles_as_in_text():
    frame = pd.DataFrame({"trial": list("aaaaabbbbb"), "x": X[:, 0], "on": X[:, 1] > 0, "what": [1, None] * 5})
    frame.to_parquet("in.parquet")
    table = read_table("in.parquet", truth="what")
    assert (table.columns, table.sequence_ids, table.truth[0][:2].tolist()) == (["x", "on"], ["a", "b"], ["1", ""])
    np.testing.assert_equal(np.concatenate(table.sequences), frame[["x", "on"]].to_numpy(float))


def test_one_of_several_arrays_must_be_chosen():
    np.savez("in.npz", x=X, y=np.arange(10) % 2, z=X[:3])
    with pytest.raises(ValueError, match=r"x \(10, 6\), y \(10,\), z \(3, 6\); choose with --variable"):
        read_table("in.npz")
    table = read_table("in.npz", variable=["x", "y"], truth="y")
    np.testing.assert_equal(table.sequences, [X])
    assert table.truth[0].tolist() == ["0", "1"] * 5
    for variable, message in (["x", "z"], "3 and 10 rows"), ("w", "no array 'w'"):
        with pytest.raises(ValueError, match=message):
            read_table("in.npz", variable=variable)


def test_one_array_may_hold_several_recordings():
    io.savemat("cells.mat", {"takes": np.array([X[:3], X[3:]], object)})
    np.testing.assert_equal(read_table("cells.mat").sequences, [X[:3], X[3:]])
    np.save("batch.npy", X.reshape(2, 5, 6))
    np.testing.assert_equal(read_table("batch.npy").sequences, [X[:5], X[5:]])
    np.save("points.npy", X.reshape(10, 2, 3))
    with pytest.raises(ValueError, match=r"\(steps, points, axes\); pass --sequence sequence"):
        read_table("points.npy")
    assert len(read_table("points.npy", sequence="sequence").sequences) == 10


class Trap:
    def __reduce__(self):
        return open, ("sprung", "w")


def test_nothing_is_unpickled(tmp_path, write):
    np.save("in.npy", np.array([Trap(), Trap()]))
    np.savez("in.npz", x=np.array([Trap(), Trap()]))
    with h5py.File("in.h5", "w") as file:
        file.create_group("df").attrs.update(pandas_type="frame_table", info=np.bytes_(pickle.dumps(Trap(), 0)))
    for path in "in.npy", "in.npz", "in.h5", write(pickle.dumps(Trap())):
        with pytest.raises(ValueError, match=r"pickle.*can run code"):
            read_table(path)
    assert not (tmp_path / "sprung").exists()


def test_a_pandas_store_of_numbers_is_read_without_its_pickles():
    names = np.array([b"b", b"a"])
    parts = {"axis0": names[::-1], "axis1": np.arange(10), "block0_items": names, "block0_values": X[:, :2]}
    save_hdf5("in.h5", **{f"df/{name}": array for name, array in parts.items()})
    with h5py.File("in.h5", "a") as file:
        file["df"].attrs["pandas_type"] = "frame"
    table = read_table("in.h5")
    assert table.columns == ["a", "b"]
    np.testing.assert_equal(table.sequences, [X[:, [1, 0]]])


def test_matlab_73_cells_and_sparse_matrices_are_read():
    matrix = sparse.csc_array(X)
    save_hdf5("in.mat", matlab=True, **{"#refs#/a": X[:3], "#refs#/b": X[3:]})
    with h5py.File("in.mat", "a") as file:
        file.create_dataset("takes", data=[[file[f"#refs#/{name}"].ref for name in "ab"]], dtype=h5py.ref_dtype)
        file.create_group("s").attrs["MATLAB_sparse"] = len(X)
        file["s"].update(data=matrix.data, ir=matrix.indices.astype("u8"), jc=matrix.indptr.astype("u8"))
    np.testing.assert_equal(read_table("in.mat", variable="takes").sequences, [X[:3], X[3:]])
    np.testing.assert_equal(read_table("in.mat", variable="s").sequences, [X])


@pytest.mark.parametrize(("name", "module", "extra"), [("in.h5", "h5py", "hdf5"), ("in.parquet", "pandas", "parquet")])
def test_a_missing_library_is_named(monkeypatch, name, module, extra):
    SAVERS[name](name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"needs {module}: pip install 'hdpvi\[{extra}\]'"):
        read_table(name)


def test_words_named_like_times_and_ids_are_counted():
    words = ["apple", "class", "date", "id", "label", "state", "time", "year", "month", "true", "infinity", "none"]
    counts = np.random.default_rng(0).poisson(1, (30, len(words)))
    frame = pd.DataFrame(counts, columns=words).assign(doc_id=np.random.default_rng(0).permutation(30))
    frame.to_csv("in.csv")
    table = read_table("in.csv", sequence=(), counts=True)
    assert (table.columns, list(table.carried)) == (words, ["column 1", "doc_id"])
    np.testing.assert_equal(table.sequences, [counts])


def test_several_files_are_matched_by_name_and_named_in_the_outputs(write):
    write("time,x,y\n0,1.5,2\n1,0.5,7\n", "a.csv")
    write("y;extra;x\n4;1;2,5\n", "b.csv")
    table = read_table(["a.csv", "b.csv"], ignore="extra")
    assert [part.tolist() for part in table.sequences] == [[[1.5, 2], [0.5, 7]], [[2.5, 4]]]
    labels = [[3, 3], [1, -1]]
    assert format_labels(table, labels) == 'file,time,step,state\n"a.csv",0,0,3\n"a.csv",1,1,3\n"b.csv",,0,1\n'
    assert format_segments(table, labels).splitlines()[1:] == ['"a.csv",0,2,3,0,1', '"b.csv",0,1,1,,']
    for paths, message in (["a.csv", "b.csv"], "b.csv has 'extra' to fit, but a.csv"), (["a.csv", "./a.csv"], "twice"):
        with pytest.raises(ValueError, match=message):
            read_table(paths)


def test_several_files_share_their_symbols_but_not_their_sequences(write):
    paths = write("trial,base\n1,G\n1,NA\n1,T\n", "a"), write("trial,base\n1,A\n1,G\n", "b")
    table = read_table(paths, symbols=True)
    assert (table.symbols, table.sequence_ids) == (["A", "G", "T"], ["1", "1"])
    np.testing.assert_equal([part[:, 0].tolist() for part in table.sequences], [[1, np.nan, 2], [0, 1]])


def save_cells(path, cells):
    """A cell array `c`, as MATLAB 7.3 lays it out."""
    with h5py.File(path, "w") as file:
        references = []
        for place, cell in enumerate(cells):
            if sparse.issparse(cell):
                node = file.create_group(f"#refs#/{place}")
                node.update({"data": cell.data, "ir": cell.indices, "jc": cell.indptr})
                node.attrs["MATLAB_sparse"] = cell.shape[0]
            else:
                node = file.create_dataset(f"#refs#/{place}", data=np.atleast_2d(cell).T)
            node.attrs["MATLAB_class"] = np.bytes_("double")
            references.append([node.ref])
        file.create_dataset("c", data=references, dtype=h5py.ref_dtype).attrs["MATLAB_class"] = np.bytes_("cell")


def save_old_cells(path, cells):
    held = np.empty(len(cells), object)
    for place, cell in enumerate(cells):
        held[place] = cell
    io.savemat(path, {"c": held})


@pytest.mark.parametrize("save", [save_cells, save_old_cells])
def test_matlab_cells_of_scalars_and_of_sparse_matrices(save):
    save("scalars.mat", list(X[:, 0]))
    np.testing.assert_equal(read_table("scalars.mat").sequences, [X[:, :1]])
    save("sparse.mat", [sparse.csc_array(X[:4]), sparse.csc_array(X[4:])])
    np.testing.assert_equal(read_table("sparse.mat").sequences, [X[:4], X[4:]])


def test_a_setting_of_each_trial_needs_no_choice():
    io.savemat("in.mat", {"trials": np.array([(X, 100.0), (X, 50.0)], [("x", object), ("rate", object)])})
    np.testing.assert_equal(read_table("in.mat").sequences, [X, X])
