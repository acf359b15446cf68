"""Recommends, predicts and evaluates with a trained model, for `Model` and the routes alike."""
