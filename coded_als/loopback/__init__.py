"""A master and its workers as processes on this machine."""
