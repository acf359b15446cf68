"""A solver's products, computed in this process."""

from coded_als.solvers.backend import Products


class LocalProducts(Products):
    def __init__(self, ratings):
        self.ratings, self.vectors = ratings, 0

    def db(self, b):
        self.vectors += b.shape[1]
        return self.ratings.T @ (self.ratings @ b)

    def rh(self, h):
        return self.ratings @ h
