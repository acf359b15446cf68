"""The master takes jobs over HTTP and runs their rounds. Internal: `python -m master_service`."""
