"""Preposterior analysis (Raiffa and Schlaifer 1961): the posteriors of some quantities after simulated experiments."""
