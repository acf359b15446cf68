"""Runs a whole job: any search, the final training, and the model. `fit` and `tune` are here."""
