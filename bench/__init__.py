"""Benchmarks and experiments. From the checkout, `python -m bench` runs all, and `python -m bench.NAME` some."""
