"""The first-order matrix, against PopED's published figures and against its dense formula."""

import numpy as np
import pytest
from population_models import (
    WARFARIN_TIMES,
    concentration,
    hepatitis,
    in_all_groups,
    in_variances,
    line,
    oral_curve,
    readings,
    two_groups,
    warfarin,
)
from scipy import special, stats

import pyoed
from pyoed import Experiment, Random

DOSE = {"dose": 70}


def log_det(problem, design, **options):
    return np.linalg.slogdet(pyoed.fisher_information(problem, design, **options))[1] + in_variances(problem)


def relative_errors(problem, design):
    """In per cent, and for the variance where the parameter is a standard deviation."""
    errors = 100 * pyoed.fisher_information(problem, design).standard_errors / problem.reference_point
    return (errors * (1 + errors.index.str.startswith(("sd_", "prop")))).tolist()


def dense(mean, covariance, point, typical):
    """The textbook formula, by central differences. The first `typical` parameters form the block of the mean."""
    steps, inverse = np.diag(1e-5 * np.abs(point)), np.linalg.inv(covariance(point))
    means = [(mean(point + h) - mean(point - h)) / (2 * h.sum()) for h in steps[:typical]]
    moved = [inverse @ (covariance(point + h) - covariance(point - h)) / (2 * h.sum()) for h in steps[typical:]]
    found = np.zeros((len(point), len(point)))
    found[:typical, :typical] = np.array(means) @ inverse @ np.array(means).T
    found[typical:, typical:] = np.einsum("aij,bji->ab", moved, moved) / 2
    return found


def test_warfarin(engine):
    problem, design = warfarin(), readings(WARFARIN_TIMES, controls=DOSE)
    assert log_det(problem, design, engine=engine) == pytest.approx(52.44799, abs=1e-5)
    expected = [4.738, 2.756, 13.926, 25.627, 30.344, 25.777, 11.171]
    assert relative_errors(problem, design) == pytest.approx(expected, abs=5e-4)
    assert log_det(warfarin("add"), design) == pytest.approx(55.39645, abs=1e-5)


def test_hepatitis():
    problem, design = hepatitis()
    assert log_det(problem, design) == pytest.approx(88.26822, abs=1e-5)
    errors = pyoed.fisher_information(problem, design).standard_errors[:7] * 100
    assert errors.tolist() == pytest.approx(
        [12.1, 10.5, 10.0, 15.8, 10.4, 9.4, 11.0], abs=0.06
    )  # as the paper has them


def test_two_groups_and_occasions():
    problem = two_groups()
    design = in_all_groups(problem, [1, 2, 8, 240, 245])
    assert log_det(problem, design) == pytest.approx(39.309, abs=5e-4)
    found = relative_errors(two_groups(occasions=True), design)
    assert found[:3] + found[4:] == pytest.approx([6.2, 8.8, 10.7, 42.9, 62.9, 79.4], abs=0.05)
    assert found[3] == pytest.approx(106, abs=0.5)


@pytest.mark.parametrize("relative", [0.1, "prop"])
def test_laws_correlations_and_replicates_follow_the_dense_formula(relative):
    random = {"CL": Random("sd_CL", correlations={"V": "rho"}), "V": Random("sd_V", law="normal")}
    random["ka"] = Random("sd_ka", law="logit")
    sensors = {"c": pyoed.Sensor(concentration, 0.5 if relative == 0.1 else "add", relative)}
    problem = warfarin("add", guess={"ka": 0.7, "rho": -0.4}, random=random, sensors=sensors)
    times, point = np.array([0.5, 2, 2, 24, 72]), problem.reference_point

    def curve(p, eta=(0, 0, 0)):
        return oral_curve(times, p[0] * np.exp(eta[0]), p[1] + eta[1], special.expit(special.logit(p[2]) + eta[2]))

    def covariance(p):
        slopes = np.array([curve(point, h) - curve(point, -h) for h in 1e-5 * np.eye(3)]) / 2e-5 * p[3:6, None]
        correlations, (prop, add) = [[1, p[8], 0], [p[8], 1, 0], [0, 0, 1]], (point if relative == 0.1 else p)[6:8]
        return slopes.T @ correlations @ slopes + np.diag(add**2 + (prop * curve(point)) ** 2)

    with pytest.warns(pyoed.PyOEDWarning, match="nothing of 'prop', 'add'") if relative == 0.1 else np.errstate():
        found = pyoed.fisher_information(problem, readings(times, controls=DOSE))
    np.testing.assert_allclose(found, 32 * dense(curve, covariance, point, 3), rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize(
    ("distribution", "mean", "square"), [(stats.norm(1, 2), 1, 5), (stats.bernoulli(0.3), 0.3, 0.3)]
)
@pytest.mark.parametrize("sd", [None, 0.7])
def test_a_covariate_is_averaged_over(distribution, mean, square, sd):
    model = pyoed.Model(lambda t, x, u, p: [0], {"y": lambda u, p: p.a + p.b * u.w}, ["a", "b"], ["w"])
    groups, random = {"all": Experiment({"w": distribution}, repeats=10)}, sd and {"a": Random(sd, law="normal")}
    sensors = {"y": pyoed.Sensor("y", 0.5)}
    problem = pyoed.Problem(model, {"a": 1, "b": 2}, sensors, [1, 2], 20, experiments=groups, random=random)
    expected = 10 / ((sd or 0) ** 2 + 0.5**2 / 2) * np.array([[1, mean], [mean, square]])
    np.testing.assert_allclose(pyoed.fisher_information(problem, pyoed.even_design(problem)), expected, rtol=2e-3)


@pytest.mark.parametrize(
    "noise",
    [
        {"sigma": 0.3, "noise": "lognormal"},
        {"sigma": 0.3, "noise": pyoed.StudentT(4)},
        {"sigma": 0.3, "detection_limit": 2},
        {"noise": "poisson"},
    ],
)
def test_vanishing_effects_give_the_ordinary_matrix(noise):
    alike, design = line(sensors={"y": pyoed.Sensor("y", **noise)}), readings([0.25, 1, 2], "y")
    with pytest.warns(pyoed.PyOEDWarning, match="method='exact'") if "detection_limit" in noise else np.errstate():
        found = pyoed.fisher_information(alike.replace(random={"a": Random(1e-5)}), design)
    np.testing.assert_allclose(found, pyoed.fisher_information(alike, design), rtol=1e-6)


def test_a_singular_design_names_its_parameters():
    problem = line({"a": 1, "b": 2, "sd": 0.3, "sigma": 0.5}, "sigma", random={"a": Random("sd", law="normal")})
    with pytest.warns(pyoed.PyOEDWarning, match="cannot tell 'a', 'b' apart, and cannot tell 'sd', 'sigma' apart"):
        assert np.isinf(pyoed.fisher_information(problem, readings([1], "y")).standard_errors).all()


def test_a_sensitivity_that_has_decayed_is_no_information():
    model = pyoed.Model(lambda t, x, u, p: [p.k * (p.level - x.y)], {"y": 0}, ["k", "level"])
    sensors, random = {"y": pyoed.Sensor("y", 1e-3)}, {"level": Random(0.1), "k": Random(0.1)}
    problem = pyoed.Problem(model, {"k": 2, "level": 1}, sensors, [30, 40], 2, random=random)
    with pytest.warns(pyoed.PyOEDWarning, match="nothing of 'k'"):
        errors = pyoed.fisher_information(problem, readings([30, 40], "y")).standard_errors
    assert errors.tolist() == pytest.approx([np.inf, 0.1], rel=1e-4)


def test_refusals():
    problem, design = line(random={"a": Random(0.3)}), readings([1, 2], "y")
    with pytest.raises(pyoed.InputError, match="first-order"):
        pyoed.fisher_information(problem, design, method="full")
    with pytest.raises(pyoed.InputError, match="first-order"):
        pyoed.Fisher("d", method="foce")
    with pytest.raises(pyoed.InputError, match="not linear in its readings"):
        pyoed.fisher_information(problem, pyoed.Design(None, {"time": [1], "sensor": "y", "weight": 0.5}))
