"""Workarounds for XLA on the CPU. Each changes speed, and none changes an answer."""
