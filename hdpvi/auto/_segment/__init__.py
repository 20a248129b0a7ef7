"""`hdpvi.segment`: the call, its result, and the method that chooses its model."""
