"""Serving: the one implementation behind `Model`, the master's routes and the commands."""

from coded_als._model.model import Model

__all__ = ["Model"]
