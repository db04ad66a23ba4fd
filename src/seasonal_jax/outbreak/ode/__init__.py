"""Runs of compartment models."""
