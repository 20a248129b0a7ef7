"""What a tracker's header says of its columns is believed."""

import numpy as np
import pandas as pd
import pytest

from hdpvi.io import read_table

WALK = np.random.default_rng(0).normal(size=(40, 6)).round(3)
WALK[:, 0] = np.arange(40) * 12.5  # The person walks one way, at a steady pace.
WALK[:, 3] = np.cumsum(np.abs(WALK[:, 3]) + 0.5).round(3)
AXES = [f"{marker} {axis}" for marker in ("hip", "toe") for axis in "XYZ"]


def body(start, rows=WALK, delimiter=","):
    return "".join(start.format(n) + delimiter.join(map(str, row)) + "\n" for n, row in enumerate(rows))


def trc(first_line="PathFileType\t4\t(X/Y/Z)\ta.trc", values="60\t40"):
    header = f"{first_line}\nDataRate\tNumFrames\n{values}\nFrame#\tTime\thip\t\t\ttoe\n\t\tX1\tY1\tZ1\tX2\tY2\tZ2\n\n"
    return header + body("{0}\t{0}.5\t", delimiter="\t")


def motive(*levels, axes="Frame,Time (Seconds),X,Y,Z,X,Y,Z", rows=None):
    return "\n".join(["Format Version,1.21,Take Name,a", "", *levels, axes, rows or body("{0},{0}.5,")])


POSITIONS = ",," + ",".join(["Position"] * 6)
FILES = {
    "TRC": trc(),
    "TRC with spaces": trc("PathFileType  4\t(X/Y/Z) C:\\walks", "  60.0\t\t    40"),
    "TRC with no tab above": trc("PathFileType 4 (X/Y/Z) a.trc"),
    "Vicon": "Trajectories\n100\n,,hip,,,toe\nFrame,Sub Frame,X,Y,Z,X,Y,Z\n,,mm,mm,mm,mm,mm,mm\n" + body("{},0,"),
    "Motive without labels": motive(
        ",,Marker" + ",Marker" * 5, ",,hip,hip,hip,toe,toe,toe", ",,1,1,1,2,2,2", POSITIONS
    ),
    "Motive with a time code": motive(
        ",Type," + ",Marker" * 6,
        ",Name,,hip,hip,hip,toe,toe,toe",
        "," + POSITIONS,
        axes="Frame,Time (Seconds),TimeCode,X,Y,Z,X,Y,Z",
        rows=body("{0},{0}.5,15:26:46:{0:02},"),
    ),
    "OpenSim": "walk\nnRows=40\nendheader\ntime\t" + "\t".join(AXES) + "\n" + body("{}.5\t", delimiter="\t"),
    "a plain table": "frame," + ",".join(AXES) + "\n" + body("{},"),
}


@pytest.mark.parametrize("name", FILES)
def test_a_walk_keeps_every_coordinate(write, name):
    table = read_table(write(FILES[name]))
    assert [column.replace(" Position", "") for column in table.columns] == AXES
    np.testing.assert_equal(table.sequences, [WALK])
    assert table.carried
    assert not any("may be a time" in note or "goes back" in note for note in table.notes)


def test_a_devices_channel_is_no_clock_but_an_unexplained_count_is(write):
    vicon = "Devices\n1000\n,,Plate,\nFrame,Sub Frame,Cx,Fz\n,,mm,N\n" + body("{},0,", WALK[:, :2])
    assert read_table(write(vicon)).columns == ["Plate Cx", "Plate Fz"]
    assert read_table(write("x,y\n" + body("", WALK[:, :2]))).columns == ["y"]
    assert read_table(write("time_x,a,b,time_y\n" + body("", WALK[:, :4]))).columns == ["a", "b"]


def test_deeplabcut_and_sleap_keep_a_walking_animal(write):
    levels = pd.MultiIndex.from_product([["net"], ["nose"], ["x", "y"]], names=["scorer", "bodyparts", "coords"])
    for text in (
        pd.DataFrame(WALK[:, :2], columns=levels).to_csv(),
        "track,frame_idx,a.x,a.y\n" + body("t,{},", WALK[:, :2]),
    ):
        np.testing.assert_equal(read_table(write(text)).sequences, [WALK[:, :2]])


def test_padded_settings_still_declare_the_frames(write):
    with pytest.raises(ValueError, match="it has 40 of 50 frames"):
        read_table(write(trc(values="  60.0\t\t    50")))


def test_motives_errors_are_left_out(write):
    measures = ",,Position,Position,Position,Error Per Marker,Mean Marker Error,Marker Quality"
    text = motive(
        ",,Rigid Body" + ",Rigid Body" * 5, ",,box" + ",box" * 5, ",,1" + ",1" * 5, measures, axes="Frame,Time,X,Y,Z,,,"
    )
    np.testing.assert_equal(read_table(write(text)).sequences, [WALK[:, :3]])
    np.testing.assert_equal(read_table(write(text), columns="box Marker Quality").sequences, [WALK[:, 5:]])


@pytest.mark.parametrize(
    ("kind", "expected"),
    [("Bone Marker", ["Bone Marker heel", "Marker heel"]), ("Marker", ["1 Marker heel", "2 Marker heel"])],
)
def test_markers_of_one_name_are_told_apart(write, kind, expected):
    text = motive(",Type" + f",{kind}" * 3 + ",Marker" * 3, ",Name" + ",heel" * 6, ",ID,1,1,1,2,2,2", POSITIONS)
    assert read_table(write(text)).columns[::3] == [f"{name} Position X" for name in expected]


@pytest.mark.parametrize("other", ["Zo\xeb\xa01", "Zo\xeb\u202f1", "Zoe\u0308 1", "Zo\xeb 1\u200b"])
def test_ids_that_look_the_same_are_one_recording(write, other):
    table = read_table(write(f"trial,x\nZo\xeb 1,0.3\n{other},0.1\nZo\xeb 1,0.5\nZoe 1,0.2\nZoe 1,0.1\nZoe 1,0.4\n"))
    assert table.sequence_ids == ["Zo\xeb 1", "Zoe 1"]
    np.testing.assert_equal(table.sequences[0][:, 0], [0.3, 0.1, 0.5])
