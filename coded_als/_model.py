"""Pickles of release 0.3 name this module, so `Model` must stay importable from it."""

from coded_als.model import Model

__all__ = ["Model"]
