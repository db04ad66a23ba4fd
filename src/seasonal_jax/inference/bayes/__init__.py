"""Posteriors, sampled by NUTS."""
