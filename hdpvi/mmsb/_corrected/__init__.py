"""The degree-corrected form of the HDP blockmodel, whose pass costs links x K."""
