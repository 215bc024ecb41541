"""Pictures of several experiments, against the closed form of x' = feed - k x."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import rival_models
from matplotlib.collections import PathCollection, PolyCollection

import pyoed
from pyoed import Control, Design, Experiment, Sensor, plot

MODEL = pyoed.Model(lambda t, x, u, p: [u.feed - p.k * x.x], {"x": 0}, ["k"], ["feed"])
PLAIN = pyoed.Problem(
    MODEL,
    pyoed.Prior.lognormal({"k": 0.5}, sd=0.2),
    {"y": Sensor("x", 0.1, replicates=2), "twice": Sensor(lambda t, x, u, p: 2 * x.x, 0.1)},
    [1, 2, 4],
    budget=9,
    controls={"feed": Control(0, 3, 2)},
)
STUDY = PLAIN.replace(
    experiments={"low": Experiment({"feed": 1}, ["y"], repeats=2), "$_": Experiment(times=[2, 8]), "off": Experiment()}
)
DESIGN = Design.join({"low": Design(None, [(1, "y"), (1, "y"), (4, "y")]), "$_": Design({"feed": 3}, [(8, "twice")])})


def level(feed, time):
    return 2 * feed * (1 - np.exp(-0.5 * np.asarray(time)))


def dots(ax):
    return np.vstack([np.asarray(each.get_offsets()) for each in ax.collections if isinstance(each, PathCollection)])


@pytest.fixture(autouse=True)
def drawn():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def test_each_experiment_has_its_own_panels_and_clock():
    axes = plot.design(STUDY, DESIGN)
    assert [each.get_ylabel() for each in axes] == ["y", "feed", "y", "twice"]
    assert [each.get_title("left") for each in axes[:2]] == ["low, run 2 times: feed = 1", "$_"]
    assert [round(each.get_xlim()[1]) for each in axes] == [4, 8, 8, 8]
    assert dots(axes[0])[:, 1] == pytest.approx(level(1, [1, 1, 4]), rel=1e-3) and axes[0].texts[0].get_text() == "×2"
    assert dots(axes[3])[0] == pytest.approx([8, 2 * level(3, 8)], rel=1e-3)


def test_the_users_axes():
    given = plt.subplots(2, 2)[1]
    assert list(plot.design(STUDY, DESIGN, ax=given)) == list(given.flat)
    one = plt.subplots()[1]
    assert list(plot.design(STUDY, DESIGN, ax=one)) == one.figure.axes


def test_weights_hold_the_experiments_of_both_designs():
    relaxed = Design.join({"low": DESIGN.experiments["low"], "off": Design({"feed": 0}, [(2, "y", 0.4)])})
    axes = plot.weights(STUDY, pyoed.Result(DESIGN, relaxed, 1.0, pyoed.Status.CONVERGED, "embedded", "d", 0))
    stems = [[list(line[1]) for line in each.collections[0].get_segments()] for each in axes]
    assert stems == [[[1, 2], [4, 1]], [[2, 0.4]], [], [], []]
    assert [list(each.lines[0].get_xdata()) for each in axes] == [[1, 1, 4], [], [], [], [8]]


def test_a_fit_is_drawn_under_each_experiments_controls():
    data = pyoed.simulate(STUDY, DESIGN, {"k": 0.5})
    with pytest.warns(pyoed.PyOEDWarning, match="overstated"):
        axes = plot.fit(STUDY, pyoed.fit(STUDY, DESIGN, data, starts=4))
    assert [each.get_ylabel() for each in axes] == ["y", "residual / σ", "twice", "residual / σ"]
    for ax, feed, count in [(axes[0], 1, 6), (axes[2], 6, 1)]:
        points, curve = (line.get_xydata().T for line in ax.lines[:2])
        assert len(points[0]) == count and curve[1] == pytest.approx(level(feed, curve[0]), abs=1e-3)


def test_information_counts_the_experiments_side_by_side():
    times, gains = plot.information(STUDY, DESIGN, precision=0.05).lines[0].get_xydata()[2:-1].T
    assert list(times) == [1, 4, 8] and gains[-1] == pytest.approx(pyoed.score(STUDY, DESIGN, "eig"), abs=0.15)


def test_a_constraint_has_a_panel_with_its_limits():
    hot = pyoed.Constraint(lambda t, x, u, p: 10 * x.x, low=-5, high=85)
    axes = plot.design(STUDY.replace(constraints={"heat": hot}), DESIGN)
    for ax, feed in [(axes[1], 1), (axes[-1], 3)]:
        (times, median), *limits = (line.get_xydata().T for line in ax.lines)
        assert ax.get_ylabel() == "limit: heat" and median == pytest.approx(10 * level(feed, times), rel=2e-3)
        assert [line[1][0] for line in limits] == [-5, 85] and ax.get_ylim()[0] < -5 and ax.get_ylim()[1] > 85


def test_detection_limits_and_noise_of_unknown_size():
    model = pyoed.Model(lambda t, x, u, p: [1 - p.k * x.x], {"x": 0}, ["k", "s"])
    sensors = {"y": Sensor("x", "s", noise="lognormal"), "z": Sensor("x", 0.1, detection_limit=1)}
    problem = PLAIN.replace(model=model, prior={"k": 0.5, "s": 0.3}, sensors=sensors, controls=None)
    design = Design(None, [(1, "z"), (2, "z"), (2, "y"), (4, "y")])
    first, second = plot.design(problem, design)
    bars = np.array(first.collections[-2].get_segments())[:, :, 1]
    assert bars == pytest.approx(np.outer(level(1, [2, 4]), np.exp([-0.3, 0.3])), rel=1e-4)
    assert list(dots(second)[:, 0]) == [1, 2] and list(second.lines[1].get_ydata()) == [1, 1]
    data = {"time": [1, 2, 2, 4], "sensor": list("zzyy"), "value": ["<LOQ", 1.3, 1.0, 2.1]}
    second = plot.fit(problem, pyoed.fit(problem, design, data, starts=4))[1]
    assert {line.get_marker(): line.get_xydata().tolist() for line in second.lines[:2]} == {
        "o": [[2, 1.3]],
        "v": [[1, 1]],
    }


def test_rivals_have_a_band_a_fit_and_a_probability_each():
    problem, design = rival_models.nested(0.1, weights=[1, 3])[0], rival_models.at([0.5, 1, 2])
    (ax,) = plot.design(problem, design)
    assert {"line", "curve"} <= {text.get_text() for text in ax.get_legend().get_texts()}
    tops = [each.get_paths()[0].vertices[:, 1].max() for each in ax.collections if isinstance(each, PolyCollection)]
    assert tops == pytest.approx(2 + 1.645 * np.array([1, np.hypot(1, 1.2)]), abs=0.05)
    data = {"time": [0.5, 1, 2], "y": [0.7, 1.3, 3.2]}
    fits, after = pyoed.fit(problem, design, data, starts=4), pyoed.update(problem, design, data)
    ends = [line.get_ydata()[-1] for line in plot.fit(problem, fits)[0].lines[1:]]
    assert ends == pytest.approx([each.residuals["fitted"].iloc[-1] for each in fits.values()], rel=1e-4)
    widths = [bar.get_width() for bar in plot.posterior(problem, after)[0].patches]
    assert widths == pytest.approx([0.25, 0.75, *after.probabilities])
    for draw, second in [(plot.posterior, after["line"]), (plot.fit, fits["line"])]:
        with pytest.raises(pyoed.PyOEDError, match=r"problem.problems\[name\]"):
            draw(problem, second)
