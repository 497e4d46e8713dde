"""The cell model that every method returns and every later stage takes."""
