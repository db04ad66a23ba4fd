"""Printing results and notes."""
