"""The most accurate reduction of a model whose C fits a budget of flash or instructions."""
