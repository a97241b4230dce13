"""Sanches (1983), *Formulação matemática de um método de minimizações sequenciais sem restrições
para pontos interiores*, which follows Fiacco and McCormick (1968).

These methods take inequalities only, count bounds among them, and start at an interior point.
"""

from .centres import Centres
from .flow import INTEGRATORS, Flow
from .sumt import InverseBarrier, LogBarrier

__all__ = ["INTEGRATORS", "Centres", "Flow", "InverseBarrier", "LogBarrier"]
