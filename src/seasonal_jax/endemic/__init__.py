"""Equilibria, periodic orbits and chaos."""
