"""Fourier and continued-fraction algorithms."""
