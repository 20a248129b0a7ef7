"""Six motion-capture recordings of people exercising."""

import os
from pathlib import Path

import numpy as np

from hdpvi.datasets._download import download
from hdpvi.datasets._labelled import LabelledSequences
from hdpvi.io import read_table

_URL = (
    "https://raw.githubusercontent.com/michaelchughes/mocap6dataset/75b4d3a5b5f18c112184b01bbe5fcd1d9c052d6a/mocap6.mat"
)
_SHA256 = "475b3c4a23d241d185131d131939149df3928b1a18ea2394c25b5362b2e4efdf"
_ACTIONS = (
    *("JumpJack", "Jog", "Squat", "KneeRaise", "ArmCircle", "Twist"),
    *("SideReach", "Box", "UpDown", "ToeTouchOneHand", "SideBend", "ToeTouchTwoHands"),
)


def mocap6(path: str | os.PathLike[str] | None = None) -> LabelledSequences:
    """Load mocap6: 6 recordings, 2,058 frames of 12 channels, and 12 labelled exercises.

    From ``mocap6.mat``, each sequence begins with the frame before its first labelled one, with label -1, so that
    a first-order autoregression models exactly the 2,058 frames. The CSV form lacks that frame.

    Recorded by CMU and labelled by Emily Fox and Mike Hughes (github.com/michaelchughes/mocap6dataset, BSD 2-clause).
    See Fox, Hughes, Sudderth and Jordan, Annals of Applied Statistics 8(3), 2014.

    Args:
        path: ``mocap6.mat``, or a table with the columns ``recording`` and ``action`` beside the channels. By default
            the former is downloaded once, into ``$HDPVI_DATA`` or else the user's cache folder.

    Returns:
        Six arrays of shape (T, 12), and the (T,) exercises of each. From 0, those are JumpJack, Jog, Squat, KneeRaise,
        ArmCircle, Twist, SideReach, Box, UpDown, ToeTouchOneHand, SideBend and ToeTouchTwoHands.

    Raises:
        OSError: If the download fails or the file cannot be opened.
        ValueError: If the file is not mocap6.

    Example:
        ```python
        from hdpvi import datasets

        sequences, labels = datasets.mocap6("mocap6.mat")  # with no path, it is downloaded
        assert [x.shape[1] for x in sequences] == [12] * 6
        ```
    """
    file = download(_URL, "mocap6('mocap6.mat')", sha256=_SHA256) if path is None else Path(path).expanduser()
    return _read_mat(file) if file.suffix.lower() == ".mat" else _read_csv(file)


def _read_mat(path: Path) -> LabelledSequences:
    from scipy.io.matlab import MatReadError, loadmat

    with path.open("rb") as file:
        try:
            records = loadmat(file)["DataBySeq"].ravel()
            sequences = [np.vstack([record["Xprev"][:1], record["X"]], dtype=float) for record in records]
            labels = [np.append(-1, record["TrueZ"].astype(int) - 1) for record in records]
        except (MatReadError, LookupError, OSError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is not a MATLAB file whose DataBySeq has X, Xprev and TrueZ: {error}") from error
    return LabelledSequences(sequences, labels)


def _read_csv(path: Path) -> LabelledSequences:
    table = read_table(path, sequence="recording", truth="action")
    assert table.truth is not None
    codes = {"": -1} | {action: code for code, action in enumerate(_ACTIONS)}
    if unknown := set(np.concatenate(table.truth).tolist()) - set(codes):
        raise ValueError(f"{path}: {min(unknown)!r} is not one of mocap6's actions, which are {', '.join(_ACTIONS)}")
    return LabelledSequences(table.sequences, [np.array([codes[action] for action in row]) for row in table.truth])
