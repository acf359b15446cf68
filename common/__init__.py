"""Internal code that the services share. Programs use `coded_als` or the HTTP routes."""
