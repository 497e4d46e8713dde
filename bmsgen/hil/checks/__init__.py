"""What `verify` judges, a module for each group of the header's functions."""
