"""The Dow Chemical batch reactor: six balances, and four ions that are in equilibrium at all times.

The equations, the estimates and the initial charge follow the example in SciML's Corleone.jl. The design picks a
temperature profile and six samples, to learn three rates and their activation energies.
"""

from typing import Any

import numpy as np

import pyoed

GAS_CONSTANT = 1.98720425864  # cal / (mol K)
REFERENCE = 342.15  # K, at which the rates are given
CATALYST = 0.0131  # mol / kg
K_MBMH, K_HA, K_HABM = 1.4681e-17, 6.4115e-7, 1e-17  # of dissociation
ENERGIES = {"energy1": 1.847e4, "energy2": 1.882e4, "energy3": 2.636e4}  # cal / mol
FACTORS = {"k1": 1.3978e12, "k2": 3.176e12, "k3": 4.888e28}
RATES = {name: FACTORS[name] * np.exp(-ENERGIES[f"energy{name[1]}"] / GAS_CONSTANT / REFERENCE) for name in FACTORS}


def dynamics(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
    coldness = (1 / (u.celsius + 273.15) - 1 / REFERENCE) / GAS_CONSTANT
    k1, k2, k3 = (p[f"k{n}"] * np.exp(-p[f"energy{n}"] * coldness) for n in "123")
    first = k1 * x.M * x.BM - k3 * x.MBM
    second = k2 * x.A * x.BM
    third = k1 * x.M * x.AB - k3 / 2 * x.ABM
    return {
        "HA": -second,
        "BM": -first - second,
        "HABM": second + third,
        "AB": -third,
        "MBMH": first,
        "M": -first - third,
        "H": x.H + CATALYST - x.M - x.A - x.ABM - x.MBM,  # the charges balance
        "A": x.A - K_HA * x.HA / (K_HA + x.H),
        "ABM": x.ABM - K_HABM * x.HABM / (K_HABM + x.H),
        "MBM": x.MBM - K_MBMH * x.MBMH / (K_MBMH + x.H),
    }


charge = {"HA": 1.6749, "BM": 8.2262, "HABM": 0.0104, "AB": 0.0017, "MBMH": 0, "M": CATALYST}
guesses = {"H": 1e-3, "A": 1e-3, "ABM": 0, "MBM": 0}
model = pyoed.Model(dynamics, charge | guesses, [*RATES, *ENERGIES], ["celsius"], algebraic=list(guesses))

problem = pyoed.Problem(
    model,
    prior=pyoed.Prior.lognormal(RATES | ENERGIES, sd=[0.3, 0.3, 0.3, 0.05, 0.05, 0.05]),
    controls={"celsius": pyoed.Control(40, 100, intervals=4)},
    sensors={"sample": pyoed.Sensor(["HA", "HABM", "AB"], sigma=0.05)},
    times=np.arange(0.25, 8.1, 0.25),  # hours
    budget=6,
)

if __name__ == "__main__":
    result = pyoed.optimize(problem)
    print(result)
    pyoed.plot.design(problem, result)[0].figure.savefig("dow_reactor.png")
