"""Integer tables in, a self-contained folder of C out."""
