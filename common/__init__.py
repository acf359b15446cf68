"""What master and worker share. Internal: programs use `coded_als` or the HTTP routes."""
