"""Internal code that master and worker share. Programs use `coded_als` or the HTTP routes."""
