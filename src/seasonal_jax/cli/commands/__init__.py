"""The commands, one module a task. Each parses, calls the library, and returns an `Output`.

Heavy libraries are imported inside functions, so that `--help` and `cases` start quickly.
"""
