"""Datasheet curves: `grid` (bytes to fields), `labels` (what words say), `layout` (fields to points), `reader`."""
