"""The steps of the degree-corrected models in NumPy, for a search that must compile nothing."""
