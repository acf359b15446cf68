"""Defines the documents of the routes. `coded_als.api` is their public home."""
