"""Groups in model files."""
