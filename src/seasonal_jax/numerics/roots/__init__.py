"""Nonlinear equations."""
