"""The ways to make a round's work redundant: coding it, or replicating its data."""
