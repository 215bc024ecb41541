"""Whether the residuals of a fit agree with the noise that the sensors were said to have."""

import numpy as np
from scipy import special

from pyoed.arrays import Array
from pyoed.inference.measured import Measured
from pyoed.numerics.families import Family
from pyoed.problem.noise import Noise, rate

_LEVEL = 1e-3  # the chance of a false alarm in each direction


def normal_scores(noise: Noise, values: Array, rows: Array) -> Array:
    """Residuals [rows] that are standard normal at the true parameters, whatever the noise."""
    errors = (values - rows) / noise.scale(rows)
    student, laplace = noise.family == Family.STUDENT, noise.family == Family.LAPLACE
    tails = np.where(student, special.stdtr(np.maximum(noise.df, 1), -np.abs(errors)), np.exp(-np.abs(errors)) / 2)
    scores = np.where(student | laplace, -np.sign(errors) * special.ndtri(np.maximum(tails, 1e-300)), errors)
    deviances = 2 * special.kl_div(np.maximum(values, 0), rate(rows))
    return np.where(noise.counts, np.sign(errors) * np.sqrt(np.maximum(deviances, 0)), scores)


def noise_cautions(measured: Measured, scores: Array, leverages: Array, only_large: bool = False) -> list[str]:
    """Chi-squared tests of each sensor, and then of all together. A fit uses up `leverages` degrees of freedom."""
    names = [column.name for column in measured.simulator.problem.columns]
    groups = {f" of {names[index]!r}": measured.sensor == index for index in np.unique(measured.sensor)}
    level, found = _LEVEL / (len(groups) + 1), list[str]()
    for what, rows in {**groups, "": np.ones(len(scores), dtype=bool)}.items():
        if found and not what:
            break
        freedom, squares = (1 - leverages[rows]).sum(), (scores[rows] ** 2).sum()
        opening = f"The residuals{what} are {np.sqrt(squares / max(freedom, 1)):.3g} times as large as the stated noise"
        judged_small = freedom >= 1 and not only_large and not measured.noise.counts[rows].any()
        if special.chdtrc(max(freedom, 1), squares) < level:
            found.append(f"{opening}, so the uncertainty is understated. Check sigma, units, outliers and the model.")
        elif judged_small and special.chdtr(freedom, squares) < level:
            found.append(f"{opening}, so the uncertainty is overstated. Check sigma, and that the values are raw.")
    return found
