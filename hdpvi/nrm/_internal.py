"""What other packages may use of `nrm` beyond its public names. It is no promise to users."""

from hdpvi.nrm._driver import Options, drive
from hdpvi.nrm._host import HostDocuments, HostRows, HostVectors, has_host_rows, host_rows
from hdpvi.nrm._rows import Data, DenseRows, Rows, as_rows, num_rows, read_rows
from hdpvi.nrm._steps import absorb, of_labels
from hdpvi.nrm._stream import check_finite, check_room

__all__ = [
    "Data",
    "DenseRows",
    "HostDocuments",
    "HostRows",
    "HostVectors",
    "Options",
    "Rows",
    "absorb",
    "as_rows",
    "check_finite",
    "check_room",
    "drive",
    "has_host_rows",
    "host_rows",
    "num_rows",
    "of_labels",
    "read_rows",
]
