"""Data, a model and free parameters, made into a likelihood."""
