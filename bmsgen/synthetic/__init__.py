"""A simulated cell and simulated drive cycles, for the demo, the examples and users' own tests."""
