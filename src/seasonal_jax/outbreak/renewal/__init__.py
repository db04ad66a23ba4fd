"""Runs of renewal models."""
