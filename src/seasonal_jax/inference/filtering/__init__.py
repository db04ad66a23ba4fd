"""Filters, smoothers and sample paths for models with process noise."""
