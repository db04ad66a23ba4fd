"""Arguments and options, and their parsing."""
