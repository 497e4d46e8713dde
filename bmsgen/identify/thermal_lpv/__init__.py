"""A first-order overpotential that depends on temperature and, through asinh inputs, on the current."""
