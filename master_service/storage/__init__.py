"""The data folder: a SQLite database, and the files that its rows name."""
