"""The requests and responses of the HTTP API. Programs import them from `coded_als.api`."""
