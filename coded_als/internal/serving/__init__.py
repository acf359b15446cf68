"""What a trained model can do: the one implementation behind `Model` and the routes."""
