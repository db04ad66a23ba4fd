"""Models stated as compartments and flows."""
