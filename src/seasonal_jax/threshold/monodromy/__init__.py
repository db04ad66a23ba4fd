"""Floquet's method for compartment models, by the monodromy matrix."""
