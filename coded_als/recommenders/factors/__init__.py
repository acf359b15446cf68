"""The pair of factors."""
