"""A CellModel and the user's limits in, integer tables and an error bound out."""
