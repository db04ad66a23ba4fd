"""Renewal and delay models, and their kernels."""
