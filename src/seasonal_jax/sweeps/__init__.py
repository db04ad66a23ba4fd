"""Parameter sweeps and global sensitivity analysis."""
