"""A worker holds shares and applies kernels. Internal: run it with `python -m worker_service`."""
