"""Reading one cell of text."""
