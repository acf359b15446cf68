"""The queue of jobs, their records and their models."""
