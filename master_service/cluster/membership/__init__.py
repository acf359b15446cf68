"""Which workers exist, and what state each is in."""
