"""Simulating and fitting populations, against dense quadrature and the closed forms of linear mixed models."""

import numpy as np
import pandas as pd
import pytest
from population_models import WARFARIN_TIMES, concentration, in_all_groups, line, oral_curve, readings, warfarin
from scipy import optimize, special, stats

import pyoed
from pyoed import Experiment, Random

LINE = {"a": 1.0, "b": 2.0, "sd_a": 0.7, "sd_b": 0.4, "rho": 0.3, "sigma": 0.5}
EFFECTS = {"a": Random("sd_a", law="normal", correlations={"b": "rho"}), "b": Random("sd_b", law="normal")}
TIMES = np.array([0, 0.5, 1, 2])
DESIGN = readings(TIMES, "y")


def lines(subjects=40, prior=LINE):
    return line(prior, "sigma", experiments={"all": Experiment(repeats=subjects)}, budget=4 * subjects, random=EFFECTS)


def moments(point, times):
    """Of a subject's readings: the mean, the covariance, and the covariance of the effects with them."""
    a, b, sd_a, sd_b, rho, sigma = point
    omega, rows = np.outer([sd_a, sd_b], [sd_a, sd_b]) * [[1, rho], [rho, 1]], np.vander(times, 2, increasing=True)
    return rows @ [a, b], rows @ omega @ rows.T + sigma**2 * np.eye(len(times)), omega @ rows.T


def assert_maximum(found, log_likelihood):
    """The estimate, the likelihood and the errors, by Newton's step on central differences of the true function."""
    point, errors = found.estimate.to_numpy(), found.standard_errors.to_numpy()
    steps, here = 0.02 * np.diag(errors), log_likelihood(point)
    up, down = (np.array([log_likelihood(point + sign * each) for each in steps]) for sign in (1, -1))
    both = np.array([[log_likelihood(point + i + j) + log_likelihood(point - i - j) for i in steps] for j in steps])
    covariance = np.linalg.inv(-(both - np.add.outer(up + down, up + down) + 2 * here) / (2 * 0.02**2))
    assert np.abs(covariance @ (up - down) / 0.04).max() < 0.12
    assert np.sqrt(np.diag(covariance)) == pytest.approx(1, abs=0.06)
    assert found.log_likelihood == pytest.approx(here, abs=0.01 + 4 * found.log_likelihood_error)
    assert found.log_likelihood_error < 0.1 and found.status == "converged"


def test_simulated_subjects_have_the_stated_distribution():
    problem = lines(4000)
    table = pyoed.simulate(problem, DESIGN, noise=True)
    assert list(table) == ["experiment", "subject", "time", "sensor", "value"]
    values, (mean, covariance, _) = (
        table.pivot(index="subject", columns="time", values="value"),
        moments(LINE.values(), TIMES),
    )
    assert values.mean().to_numpy() == pytest.approx(mean, abs=0.08) and len(values) == 4000
    assert values.cov().to_numpy() == pytest.approx(covariance, rel=0.1)
    plain = pyoed.simulate(problem, DESIGN.with_repeats(3), times=[0, 1, 2])["value"].to_numpy().reshape(3, 3)
    assert np.diff(plain, 2) == pytest.approx(0, abs=1e-6) and np.ptp(plain[:, 0]) > 0.1


def test_a_linear_mixed_model_with_gaps_and_a_guess_of_the_wrong_sign(engine):
    problem = lines()
    data = pyoed.simulate(problem, DESIGN, LINE | {"b": -1, "rho": -0.4}, noise=True, engine=engine)
    data = data.drop(data.index[::7]).sample(frac=1, random_state=0)
    found, subjects = pyoed.fit(problem, DESIGN, data, engine=engine), dict(list(data.groupby("subject")))

    def log_likelihood(point):
        pairs = ((own["value"], moments(point, own["time"].to_numpy())) for own in subjects.values())
        return sum(stats.multivariate_normal.logpdf(values, *own[:2]) for values, own in pairs)

    assert_maximum(found, log_likelihood)
    mean, covariance, cross = moments(found.estimate, subjects[5]["time"].to_numpy())
    effects, own = (
        cross @ np.linalg.solve(covariance, subjects[5]["value"] - mean),
        found.subjects.set_index("subject").loc[5],
    )
    assert own[["eta a", "eta b"]].tolist() == pytest.approx(effects, abs=0.02)
    assert own["b"] == pytest.approx(found.estimate["b"] + own["eta b"])
    left = found.estimate["sd_b"] ** 2 - (cross @ np.linalg.solve(covariance, cross.T))[1, 1]
    assert own["sd of eta b"] == pytest.approx(np.sqrt(left), rel=0.05)
    assert found.residuals["value"].tolist() == data["value"].tolist() and "of 40 subjects" in repr(found)
    assert problem.replace(prior=found.estimate).reference_point == pytest.approx(found.estimate.to_numpy())


def test_censored_readings_and_a_covariate_against_dense_quadrature():
    truth = {"CL": 0.15, "V": 8, "ka": 1, "sd_CL": 0.4, "prop": 0.15}

    def scaled(t, x, u, p):
        return [-p.ka * x.gut, p.ka * x.gut - p.CL * u.weight / 70 / p.V * x.blood]

    model = pyoed.Model(scaled, {"gut": 70, "blood": 0}, list(truth), ["weight"])
    sensors, times = {"c": pyoed.Sensor(concentration, 0.2, "prop", detection_limit=2)}, np.array([1, 8, 80])
    groups = {
        "young": Experiment({"weight": stats.uniform(30, 40)}, repeats=20),
        "old": Experiment({"weight": 80}, repeats=10),
    }
    guess = truth | {"CL": 0.6, "V": 3, "sd_CL": 0.2}
    problem = pyoed.Problem(model, guess, sensors, times, 90, experiments=groups, random={"CL": Random("sd_CL")})
    data = pyoed.simulate(problem, design := in_all_groups(problem, times), truth, noise=True)
    assert 5 < data["below"].sum() < 25 and (data.groupby("experiment")["weight"].nunique() == [1, 20]).all()
    values, below, weight = (data[name].to_numpy().reshape(30, 1, 3) for name in ("value", "below", "weight"))
    grid = np.linspace(-6, 6, 401)[:, None]

    def log_likelihood(point):
        mean = oral_curve(times, point[0] * weight / 70 * np.exp(point[3] * grid), *point[1:3])
        scale = np.hypot(0.2, point[4] * mean)
        logs = np.where(below, stats.norm.logcdf(2, mean, scale), stats.norm.logpdf(values, mean, scale))
        return special.logsumexp(logs.sum(axis=2) + stats.norm.logpdf(grid.T), axis=1, b=0.03).sum()

    assert_maximum(pyoed.fit(problem, design, data), log_likelihood)
    with pytest.raises(pyoed.InputError, match="no column 'weight'"):
        pyoed.fit(problem, design, data.drop(columns="weight"))
    with pytest.raises(pyoed.InputError, match="no column 'subject'"):
        pyoed.fit(problem, design, data.drop(columns="subject"))


@pytest.mark.slow
def test_a_posterior_mode_with_known_sizes_and_correlated_outputs():
    noise = np.array([[0.09, 0.06], [0.06, 0.16]])
    sensors = {"y": pyoed.Sensor(["y", lambda t, x, u, p: 2 * x.y], covariance=noise)}
    arguments = {"sensors": sensors, "experiments": [Experiment(repeats=5)], "random": {"a": Random(0.5, law="normal")}}
    problem, design = line({"a": stats.norm(0, 0.3), "b": 2.0}, **arguments), readings([1], "y")
    data = pyoed.simulate(problem, design, {"a": 1, "b": 2}, noise=True)
    found, values = pyoed.fit(problem, design, data, method="map"), data["value"].to_numpy().reshape(5, 2)

    def log_likelihood(a):
        return stats.multivariate_normal.logpdf(values, [a + 2, 2 * a + 4], noise + np.outer([0.5, 1], [0.5, 1])).sum()

    best = optimize.minimize_scalar(lambda a: a**2 / 0.18 - log_likelihood(a)).x
    assert found.estimate.tolist() == pytest.approx([best, 2], abs=0.01) and found.standard_errors["b"] == 0
    assert found.log_likelihood == pytest.approx(log_likelihood(found.estimate["a"]), abs=0.03)
    with pytest.raises(pyoed.InputError, match="lacks some of its outputs"):
        pyoed.fit(problem, design, data[1:])


def test_what_the_data_leave_open_is_said():
    guess = {"a": 1.0, "b": 2.0, "sd_a": 0.7, "sigma": 0.5}
    problem = line(guess, "sigma", experiments=[Experiment(repeats=6)], random={"a": Random("sd_a", law="normal")})
    with pytest.warns(pyoed.PyOEDWarning, match="tells nothing of 'b', and cannot tell 'sd_a'.*'sigma' apart"):
        found = pyoed.fit(problem, None, data := pyoed.simulate(problem, readings([0], "y"), noise=True))
    assert found.standard_errors["a"] == pytest.approx(data["value"].std(ddof=0) / 6**0.5, rel=0.05)
    assert np.isinf(found.standard_errors.drop("a")).all()
    alike = pd.DataFrame({"subject": np.repeat(range(6), 3), "time": [0, 1, 2] * 6, "y": [1.3, 2.4, 5.3] * 6})
    with pytest.warns(pyoed.PyOEDWarning, match="'sd_a' is all but zero"):
        assert pyoed.fit(problem, None, alike).estimate["sigma"] == pytest.approx(0.18**0.5, rel=0.02)
    with pytest.warns(pyoed.PyOEDWarning, match="best so far"):
        assert pyoed.fit(problem, None, alike, time_limit=1e-6).status == "time_limit"


@pytest.mark.slow
def test_warfarin_from_a_poor_guess_with_occasions():
    random = {"CL": [Random("sd_CL"), Random(0.2, occasions=[30])], "V": Random("sd_V"), "ka": Random("sd_ka")}
    data = pyoed.simulate(truth := warfarin(random=random), readings(WARFARIN_TIMES), noise=True)
    found = pyoed.fit(warfarin(guess={"CL": 1, "V": 30, "ka": 3, "prop": 0.3}, random=random), None, data)
    assert (abs(found.estimate - truth.reference_point) < 3.5 * found.standard_errors).all()
    assert {"CL", "CL from t = 30", "eta CL", "eta CL from t = 0", "eta CL from t = 30"} <= set(found.subjects)


@pytest.mark.slow
def test_estimation_errors_are_those_of_the_fisher_matrix():
    guess = {"a": 1.0, "b": 2.0, "sd_a": 0.7, "sigma": 0.5}
    arguments = {"experiments": [Experiment(repeats=20)], "random": {"a": Random("sd_a", law="normal")}}
    problem = line(guess, "sigma", budget=80, **arguments, target={"end": pyoed.Value("y", 2)})
    errors = pyoed.estimation_errors(problem, DESIGN, experiments=100, relative=False)
    expected = pyoed.fisher_information(problem, DESIGN).covariance
    spread = np.sqrt((errors[[*guess, "end"]] ** 2).mean())
    assert spread.tolist() == pytest.approx(
        np.sqrt([*np.diag(expected), [1, 2, 0, 0] @ expected @ [1, 2, 0, 0]]), rel=0.25
    )
    assert not errors["failed"].any()


def test_update_is_refused_with_the_way_out():
    with pytest.raises(pyoed.InputError, match="fit"):
        pyoed.update(lines(), DESIGN, pyoed.simulate(lines(), DESIGN))
