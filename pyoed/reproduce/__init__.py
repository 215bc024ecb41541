"""The numerical study of de Montella and Sager (arXiv:2603.26431), run again."""

from pyoed.reproduce.run import reproduce

__all__ = ["reproduce"]
