"""The five public methods, and the default."""
