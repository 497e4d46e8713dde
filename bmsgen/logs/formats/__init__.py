"""From bytes to tables: each file format, its header and its way of writing numbers."""
