"""What a trained model is, whatever its kind, and how it is turned into lists."""
