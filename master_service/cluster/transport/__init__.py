"""HTTP from the master to a worker."""
