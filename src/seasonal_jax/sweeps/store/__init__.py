"""A sweep's results in a Zarr folder, which is also its checkpoint."""
