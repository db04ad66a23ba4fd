"""The branching process, and exact stochastic simulation."""
