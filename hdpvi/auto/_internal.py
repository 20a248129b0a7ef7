"""What other packages may use of `auto` beyond its public names. It is no promise to users."""

from hdpvi.auto._communities.newcomers import memberships_in
from hdpvi.auto._communities.tables import by_community
from hdpvi.auto._segment.call import segment_sequences
from hdpvi.auto._segment.known import read as read_known
from hdpvi.auto._segment.stated import segmentation_of

__all__ = ["by_community", "memberships_in", "read_known", "segment_sequences", "segmentation_of"]
