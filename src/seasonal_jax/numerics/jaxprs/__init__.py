"""Traced programs, analysed or evaluated by other rules."""
