"""What other packages may use of `io` beyond its public names. It is no promise to users."""

from hdpvi.io._bag_of_words import is_corpus, without_strays
from hdpvi.io._clusters import format_clusters
from hdpvi.io._csv import first_convertible, format_columns
from hdpvi.io._recordings import read_recordings, timeline_of, warn_if_unordered
from hdpvi.io._source import Format, sources_of

__all__ = [
    "Format",
    "first_convertible",
    "format_clusters",
    "format_columns",
    "is_corpus",
    "read_recordings",
    "sources_of",
    "timeline_of",
    "warn_if_unordered",
    "without_strays",
]
