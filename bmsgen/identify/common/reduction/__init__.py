"""A model with fewer knots or terms that behaves as a larger one does."""
