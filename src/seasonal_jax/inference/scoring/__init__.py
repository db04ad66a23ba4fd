"""Scores of forecasts, and backtests beside baselines."""
