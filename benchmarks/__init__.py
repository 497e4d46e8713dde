"""Measures the figures in docs/evidence/benchmarks.md. Run `python -m benchmarks` from the top of the checkout."""
