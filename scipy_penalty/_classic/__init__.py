"""The algorithms as their theses print them, chosen by ``options={"variant": ...}``."""

from .variants import minimize_variant

__all__ = ["minimize_variant"]
