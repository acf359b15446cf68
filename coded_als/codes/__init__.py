"""The erasure code, as pure functions of arrays."""
