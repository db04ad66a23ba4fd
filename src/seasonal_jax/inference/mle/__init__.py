"""Maximum likelihood, and confidence intervals."""
