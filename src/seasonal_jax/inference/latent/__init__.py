"""What a fit says of the unobserved epidemic: its states, Rt, and the exact likelihood."""
