"""Floquet's method for renewal models, by collocation over one period."""
