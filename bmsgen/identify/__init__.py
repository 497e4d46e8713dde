"""Logs in, a CellModel out."""
