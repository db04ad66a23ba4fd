"""Forecasts from a fit or a posterior."""
