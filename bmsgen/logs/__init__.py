"""Files in, measurements out. `reader` takes a file through three stages: `formats`, `columns` and `repair`."""
