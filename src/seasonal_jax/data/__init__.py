"""Reading case counts and covariates from files. Nothing here imports JAX."""
