"""What an answer means: shadow prices, standard errors, intervals and sensitivities."""

from .analysis import Analysis, analyze

__all__ = ["Analysis", "analyze"]
