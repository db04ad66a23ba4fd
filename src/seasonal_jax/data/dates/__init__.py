"""From columns to time intervals."""
