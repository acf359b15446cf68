"""Shows progress and results to a person, for the command and for `coded_als.fit`."""
