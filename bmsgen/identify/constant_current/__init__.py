"""Constant-current tests and datasheet curves: what they show is fitted, and priors give the rest."""
