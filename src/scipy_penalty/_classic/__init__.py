"""The algorithms as their theses print them, chosen by ``options={"variant": ...}``."""

from .variants import OPTIONS, minimize_variant

__all__ = ["OPTIONS", "minimize_variant"]
