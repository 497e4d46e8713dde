"""Charges in, an SohModel out: Weng, Sun and Peng's support-vector model of the V-Q curve, calibrated."""
