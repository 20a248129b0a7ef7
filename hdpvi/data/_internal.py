"""What other packages may use of `data` beyond its public names. It is no promise to users."""

from hdpvi.data._as_graph import as_graph
from hdpvi.data._batches import (
    MOST_BUCKETED_ROWS,
    bucket,
    bucketed,
    common_shapes,
    in_one_lane,
    pad,
    shards,
    split,
    take,
    take_rows,
)
from hdpvi.data._blocks import in_blocks, joined
from hdpvi.data._documents import BLOCK_ROWS, SMALL_COUNT
from hdpvi.data._frames import (
    as_frame,
    column_labels,
    columns_of,
    indexes_of,
    is_table,
    library_of,
    named_row,
    with_columns,
    zone_in,
)
from hdpvi.data._groups import GroupNames, Groups, group_names, numbered
from hdpvi.data._known import Labelled, LabelledBatches, known_rows, labelled, per_row
from hdpvi.data._link_columns import named_ends, names_weights
from hdpvi.data._names import Names, column_numbers, is_by_name, names_of, places, plain_name, selected, shown, words_of
from hdpvi.data._node_ids import NodeIds, names, rows_of
from hdpvi.data._packing import ranges
from hdpvi.data._runs import runs_of
from hdpvi.data._sequences import BadValue, end_to_end, read_sequences
from hdpvi.data._timeline import Timeline
from hdpvi.data._times import SECOND, UNITS, Times, times_in, unit_for, written, zone_of

__all__ = [
    "BLOCK_ROWS",
    "MOST_BUCKETED_ROWS",
    "SECOND",
    "SMALL_COUNT",
    "UNITS",
    "BadValue",
    "GroupNames",
    "Groups",
    "Labelled",
    "LabelledBatches",
    "Names",
    "NodeIds",
    "Timeline",
    "Times",
    "as_frame",
    "as_graph",
    "bucket",
    "bucketed",
    "column_labels",
    "column_numbers",
    "columns_of",
    "common_shapes",
    "end_to_end",
    "group_names",
    "in_blocks",
    "in_one_lane",
    "indexes_of",
    "is_by_name",
    "is_table",
    "joined",
    "known_rows",
    "labelled",
    "library_of",
    "named_ends",
    "named_row",
    "names",
    "names_of",
    "names_weights",
    "numbered",
    "pad",
    "per_row",
    "places",
    "plain_name",
    "ranges",
    "read_sequences",
    "rows_of",
    "runs_of",
    "selected",
    "shards",
    "shown",
    "split",
    "take",
    "take_rows",
    "times_in",
    "unit_for",
    "with_columns",
    "words_of",
    "written",
    "zone_in",
    "zone_of",
]
