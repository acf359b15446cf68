"""From an uploaded file to a stored matrix with its ids."""
