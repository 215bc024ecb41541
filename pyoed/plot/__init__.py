"""Pictures of designs and of what they teach.

Every function takes `ax=` and returns the axes on which it drew: one for `information` and `budget`, and a flat
array of panels for the rest. There `ax` is as many axes as there are panels, or one, whose place they then share.
"""

from pyoed.plot.experiment import design, weights

__all__ = ["design", "weights"]
