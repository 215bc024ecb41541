"""The page: its figures against closed forms, its warnings, and text that stays text."""

import base64
import dataclasses
import re
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import rival_models
from scipy import stats

import pyoed
from pyoed import Design, Experiment, InputError, InputTypeError, Prior, Sensor

# x = a + b t, so that everything is normal. No reading depends on c.
MODEL = pyoed.Model(lambda t, x, u, p: [p.b], {"x": lambda u, p: p.a}, ["a", "b", "c"])
LINE = pyoed.Problem(
    MODEL, Prior.normal({"a": 0, "b": 1, "c": 5}, sd=[0.3, 2, 1]), {"y": Sensor("x", 0.5)}, [0, 1, 2], budget=2
)
ENDS = Design(None, [(0, "y"), (2, "y")])


def posterior(times, sigma=0.5):
    rows = np.stack([np.ones(len(times)), times], axis=1)
    return np.linalg.inv(np.diag([0.3**-2, 2.0**-2]) + rows.T @ rows / sigma**2)


def gain(times):
    return np.log(0.6**2 / np.linalg.det(posterior(times))) / 2


def result(design=ENDS, value=1.0, criterion="eig", status=pyoed.Status.CONVERGED, **more):
    return pyoed.Result(design, design, value, status, "embedded", criterion, 0, **more)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.rows, self.is_cell = [], "", [], False
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self.rows += [[]] * (tag == "tr")
        if tag in ("td", "th"):
            self.rows[-1].append("")
            self.is_cell = True

    def handle_endtag(self, tag):
        self.is_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.text += data
        if self.is_cell:
            self.rows[-1][-1] += data

    def row(self, first, which=0):
        return [cells[1:] for cells in self.rows if cells[0] == first][which]

    def number(self, first, column=0, which=0):
        return float(re.match(r"-?[\d.]+", self.row(first, which)[column])[0])

    def interval(self, name):
        words = rf"interval of {name} shrinks from \[(.*?), (.*?)\] to about \[(.*?), (.*?)\]"
        return [float(each) for each in re.search(words, self.text).groups()]

    @property
    def pictures(self):
        return [attributes["alt"].removesuffix(" over time") for tag, attributes in self.tags if tag == "img"]


@pytest.fixture
def page(tmp_path):
    return lambda *given, **options: Page(pyoed.report(*given, tmp_path / "report.html", **options))


def test_the_figures_are_those_of_the_closed_form(page):
    found = page(LINE, ENDS, units={"time": "h", "y": "mV"})
    assert found.row("Time (h)") and found.row("0") == found.row("2") == ["Read y (mV)"]
    assert found.number("This design") == pytest.approx(gain([0, 2]), abs=0.06)
    assert found.number("Even spacing") == pytest.approx(gain([1, 2]), abs=0.06)
    left = 100 * np.sqrt(np.diag(posterior([0, 2]))) / [0.3, 2]
    assert [found.number(name, 1) for name in "abc"] == pytest.approx([*left, 100], abs=1.5)
    assert [found.row(name)[2] for name in "abc"] == ["learnt in part", "learnt well", "not learnt"]
    assert found.row("c")[0] in ("5 3.36 to 6.64", "5 3.35 to 6.64") and found.pictures == ["y (mV)"]
    assert "There are no warnings" in found.text and "(rough)" not in found.text and "teach little" not in found.text
    assert (
        found.text.index("Read y at 0 h and 2 h.") < found.text.index("The 90% interval") < found.text.index("Time (h)")
    )
    reach = stats.norm.ppf([0.05, 0.95])
    expected = [*(1 + 2 * reach), *(1 + np.sqrt(posterior([0, 2])[1, 1]) * reach)]
    assert found.interval("b") == pytest.approx(expected, abs=0.05) and "of c stays about as it is" in found.text


def test_the_searchs_gain_is_shown_unless_it_is_rough(page):
    assert page(LINE, result(value=7, stderr=0.02)).number("This design") == 7
    assert page(LINE, result(value=7, stderr=3)).number("This design") == pytest.approx(gain([0, 2]), abs=0.06)


def test_a_target_and_a_known_parameter(page):
    prior = {"a": 0.0, "b": stats.norm(1, 2), "c": 5.0}
    found = page(LINE.replace(prior=prior, target={"twice": lambda p: 2 * p.b}), ENDS)
    assert found.number("twice", 1) == pytest.approx(100 / np.sqrt(1 + 4 * 4 / 0.25), abs=1.5)
    assert found.number("twice") == pytest.approx(2, abs=0.05) and not {"a", "c"} & {row[0] for row in found.rows}


def test_a_skewed_parameter_is_judged_by_its_logarithm(page):
    model = pyoed.Model(lambda t, x, u, p: [0], {"x": lambda u, p: np.log(p.k)}, ["k"])
    problem = LINE.replace(model=model, prior=Prior.lognormal({"k": 1e-3}, sd=2))
    assert page(problem, ENDS).number("k", 1) == pytest.approx(100 / np.sqrt(1 + 2 * 4 / 0.25), abs=1.5)


def test_a_point_guess_has_standard_errors_and_the_searchs_criterion(page):
    model = pyoed.Model(lambda t, x, u, p: [p.b], {"x": lambda u, p: p.a}, ["a", "b"])
    problem = LINE.replace(model=model, prior={"a": 1.0, "b": 4.0})
    found = page(problem, result(value=0.25 + 0.125 / 16, criterion="a(relative=True)"))
    assert [found.number(name, 1) for name in "ab"] == pytest.approx([0.5, 0.354])
    assert found.number("Even spacing") == pytest.approx(1.25 + 0.5 / 16, abs=1e-3) and "Gain (nats)" not in found.text


def test_a_guess_may_pin_a_target_down_but_not_its_parameters(page):
    problem = LINE.replace(prior={"a": 1.0, "b": 4.0, "c": 1.0}, target={"end": lambda p: p.a + 2 * p.b, "slope": "b"})
    found = page(problem, Design(None, [(2, "y")]))
    assert (
        found.row("end") == ["9", "0.5 6%", "learnt well"]
        and found.row("slope")[2] == found.row("a")[2] == "not learnt"
    )


def test_sharp_readings_are_forecast_too(page):
    found = page(LINE.replace(sensors={"y": Sensor("x", 0.006)}), ENDS)
    assert "simulated outcomes" in found.text and "too hopeful" not in found.text
    left = 100 * np.sqrt(np.diag(posterior([0, 2], 0.006))) / [0.3, 2]
    assert [found.number(name, 1) for name in "ab"] == pytest.approx(left, rel=0.1)


def test_many_peaks_are_seen_or_warned_of(page):
    model = pyoed.Model(lambda t, x, u, p: [0], {"x": lambda u, p: np.sin(10 * p.k)}, ["k"])
    problem = LINE.replace(model=model, prior=Prior.normal({"k": 0}, sd=1))
    assert page(problem, ENDS).row("k")[2] == "not learnt"
    sharp = problem.replace(sensors={"y": Sensor("x", 1e-4)})
    assert "may be too hopeful" in page(sharp, result(value=9.2), time_limit=10).text


def test_a_few_atoms_are_taken_as_they_are(page):
    prior = Prior.from_samples({"a": [0, 0, 0, 0], "b": [-9, -9, 9, 9], "c": [1, 2, 1, 2]})
    found = page(LINE.replace(prior=prior), ENDS)
    assert [found.number(name, 1) for name in "bc"] == [0, 100]


def test_every_warning_is_there_once(page):
    ordered_prior = pyoed.update(LINE, ENDS, {"time": [1], "y": [2]})
    ordered_prior.cautions += ["Of the posterior."]
    crowded = Design(None, [(0, "y"), (1, "y"), (2, "y")])
    searched = result(crowded, status=pyoed.Status.TIME_LIMIT, diagnostics={"warnings": "First.\nSecond."})
    found = page(LINE.replace(prior=ordered_prior), searched, warnings=["Mine.", "Of the posterior."], time_limit=1e-9)
    expected = ["breaks the budget", "a better design may exist", "First.", "Second.", "Of the posterior.", "Mine."]
    expected += ["lacks predicted curves", "lacks what will be learnt", "lacks the comparison"]
    assert [found.text.count(text) for text in expected] == [1] * len(expected)
    order = ["Do not rely", "breaks the budget", "Check that this holds", "Mine.", "Compute for longer", "may exist"]
    assert sorted(order, key=found.text.index) == order
    assert found.row("1") == ["Read y"] and found.number("This design") == 1 and not found.pictures


def test_a_model_that_fails_still_gets_its_steps(page):
    model = pyoed.Model(lambda t, x, u, p: [np.sqrt(-1 - p.k**2)], {"x": 0}, ["k"])
    found = page(LINE.replace(model=model, prior=Prior.normal({"k": 0}, sd=1)), ENDS)
    assert found.row("2") == ["Read y"] and "This design could not be judged" in found.text


def test_text_stays_text_and_nothing_is_fetched(page):
    bad = "<script>alert(1)</script>\"'&amp;$x_{$ 漢"
    problem = LINE.replace(sensors={bad: Sensor("x", 0.5)}, experiments=dict.fromkeys([bad, "b"], Experiment()))
    searched = result(
        Design.join(dict.fromkeys([bad, "b"], Design(None, [(1, bad)]))),
        diagnostics={"warnings": bad},
        versions={bad: bad},
    )
    found = page(problem, searched, title=bad, notes=bad, units={"time": "<b>$_$", bad: bad})
    assert found.text.count(bad) >= 10 and not {"script", "link", "iframe"} & {tag for tag, _ in found.tags}
    assert not [name for _, attributes in found.tags for name in attributes if name.startswith("on")]
    addresses = [value for _, own in found.tags for name, value in own.items() if name in ("src", "href")]
    assert all(address.startswith(("#", "data:image/svg+xml;base64,")) for address in addresses)
    assert "time (<b>$_$)" in "".join(ElementTree.fromstring(base64.b64decode(addresses[-1].split(",")[1])).itertext())
    assert "url(" not in found.text and "@import" not in found.text


def test_several_experiments_with_doses_and_rounding(page):
    model = pyoed.Model(
        lambda t, x, u, p: [u.feed - p.k * x.x], {"x": 0}, ["k"], ["feed", "size"], [pyoed.Dose("x", 0, "size", 0.5)]
    )
    problem = LINE.replace(
        model=model,
        prior=Prior.lognormal({"k": 0.5}, sd=0.3),
        budget=9,
        controls={"feed": pyoed.Control(0, 2, 2), "size": pyoed.Control(0, 9)},
        experiments={"low": Experiment({"size": 1}, repeats=3), "high": Experiment(), "other": Experiment()},
    )
    parts = {"low": Design({"feed": 1}, [(2, "y")]), "high": Design({"feed": [0.26, 2], "size": 8.7}, ENDS.schedule)}
    found = page(problem, result(Design.join(parts), 99), resolution=0.5, units={"size": "mg"})
    assert "5 readings in 2 experiments, at a cost of 5 from a budget of 9" in found.text
    assert found.row("low", 1) == ["feed = 1, size = 1 mg", "3", "1"] and "Not to be run: other" in found.text
    assert found.row("0", 1) == ["Set feed to 0.5Give 8.5 mg into x over 0.5Read y"]
    assert found.text.index("to be alike") < found.text.index("What to do")
    assert found.pictures == ["y", "feed", "y"] and found.number("This design") < 9  # that of the rounded design


def test_bad_arguments_write_nothing(tmp_path):
    path, half = tmp_path / "report.html", Design(None, [(1, "y", 0.5)])
    for given, options, error, message in [
        ((LINE, ENDS, tmp_path / "protocol.csv"), {}, InputError, "ends in .html"),
        ((LINE, dataclasses.replace(result(), design=half), path), {}, InputError, "whole readings"),
        ((LINE, Design(None, [(1, "z")]), path), {}, InputError, "Unknown sensor 'z'"),
        ((LINE, ENDS, path), {"engine": "fast"}, InputError, "Unknown engine"),
        ((LINE, ENDS, path), {"notes": [3]}, InputTypeError, "notes must be text"),
        ((LINE, ENDS, path), {"ranking": [1]}, InputTypeError, "from pyoed.rank"),
        ((LINE, ENDS, path), {"data": {}}, InputTypeError, "study.check"),
        ((LINE, ENDS, path), {"units": {"z": "m"}}, InputError, "In units"),
        ((ENDS, LINE, path), {}, InputTypeError, "Problem as the first"),
    ]:
        with pytest.raises(error, match=message):
            pyoed.report(*given, **options)
    assert not list(tmp_path.iterdir())


def test_limits_are_shown_with_their_chance(page):
    limits = {"top": pyoed.Constraint("x", high=6, probability=0.8), "safe": pyoed.Constraint("x", high=4)}
    found = page(LINE.replace(constraints=limits), ENDS)
    for name, high, verdict in [("top", 6, "kept"), ("safe", 4, "not kept")]:
        row = f"{name} at most {high} "
        assert found.number(row) == pytest.approx(100 * stats.norm.cdf(high, 2, np.hypot(0.3, 4)), abs=0.5)
        assert found.row(row)[2] == verdict
    assert "This design breaks the limit 'safe'" in found.text and found.pictures == ["y", "limit: top", "limit: safe"]


def test_rivals_of_which_the_first_has_no_uncertain_parameter(page):
    problem = pyoed.rivals({"<line>": rival_models.line(0.3, sd=0), "curve": rival_models.curve(0.3)}, [1, 3])
    exact = rival_models.exact_gain([1, 2], [((1, 0), (0, 0), 0.3), ((1, 0), (0.5, 0.3), 0.3)], [1, 3])
    found = page(problem, rival_models.at([1, 2]))
    assert found.number("This design") == pytest.approx(exact, abs=0.03) and found.row("<line>")[0] == "25%"
    before, after = map(int, re.search(r"true model from (\d+)% to (\d+)%", found.text).groups())
    assert before == 57 and after == pytest.approx(57 * np.exp(exact), abs=2.5) and found.pictures == ["y"]


def test_a_plan_that_teaches_little_says_so_first_and_what_would_teach_more(page, capsys):
    noisy = LINE.replace(sensors={"y": Sensor("x", 8, replicates=50)}, target="b")
    found = page(noisy, ENDS, echo=True)
    printed = capsys.readouterr().out
    assert printed.startswith("This plan will teach little: b keeps ") and printed.splitlines()[0] in found.text
    assert int(re.search(r"keeps (\d+)%", printed)[1]) == pytest.approx(100 / np.sqrt(1 + 4 * 4 / 64), abs=1.5)
    assert float(re.search(r"would take roughly (\d+)", printed)[1]) == pytest.approx(2 * 12, rel=0.2)
    assert "hardly depend on 'c'" in page(LINE.replace(target="c"), ENDS).text


def test_a_decision_and_a_cost_lead_with_their_own_figures(page):
    known = {"best now": "<stop>", "payoff now": 12.0, "perfect information": 4.0, "chance of a change": 0.3}
    text = page(LINE, result(value=3.0, criterion="decision", diagnostics=known)).text
    assert (
        "“<stop>” is the best option" in text and "gains 3 on average, where perfect information would gain 4" in text
    )
    assert "hardly help" not in text and "90% interval" not in text
    cheapest = pyoed.smallest(LINE.replace(budget=3), sd={"b": 0.4}, starts=1)
    found = page(LINE.replace(budget=3), cheapest)
    assert f"This design costs 1. {cheapest.diagnostics['reached']}" in found.text and "interval of a" not in found.text
    assert found.number("Even spacing") <= found.number("This design") + 0.06  # it gets one reading, and not three


def test_the_alternatives_are_ranked_or_screened(page):
    problem = LINE.replace(sensors={"coarse": Sensor("x", 3), "y": Sensor("x", 0.5)})
    screened = [row for row in page(problem, ENDS).rows if row[0] in problem.sensors]
    assert [row[0] for row in screened] == ["y", "coarse"]
    assert float(screened[0][1].removeprefix("about ")) == pytest.approx(gain([1, 2]), abs=0.25)
    ranking = pyoed.rank(problem, criterion="linearised", starts=1)
    assert page(problem, ENDS, ranking=ranking).number("y") == pytest.approx(ranking["value"]["y"], abs=0.01)


def test_a_posterior_shows_its_data_and_a_misfit_stands_beside_the_figures(page):
    with pytest.warns(pyoed.PyOEDWarning):
        known = pyoed.update(LINE, ENDS, {"time": [0, 1, 1.5, 2], "y": [0, 6, -3, 2]})
    found = page(LINE.replace(prior=known), ENDS)
    assert found.row("y")[0] == "4" and found.text.index("data so far poorly") < found.text.index("The data so far")


def test_few_effective_samples_give_no_verdict(page):
    draws = np.random.default_rng(0).normal(size=(3, 4096)) * [[0.3], [0.5], [1]]
    draws[1] += np.repeat(np.arange(8), 512)  # each chain has stayed where it began
    prior = Prior.from_samples(dict(zip("abc", draws, strict=True)))
    prior.groups = np.repeat(np.arange(8), 512)
    found = page(LINE.replace(prior=prior), ENDS)
    assert found.row("b")[2] == "too rough to judge" and "(rough)" in found.text and "fewer than 50" in found.text


def test_a_population_has_the_errors_and_the_shrinkage_of_the_closed_form(page):
    model = pyoed.Model(lambda t, x, u, p: [0], {"x": lambda u, p: p.a}, ["a"])
    problem = pyoed.Problem(
        *(model, {"a": 2.0}, {"y": Sensor("x", 0.5)}, [0, 1, 2], 40),
        random={"a": pyoed.Random(0.5, law="normal")},
        experiments={"adults": Experiment(repeats=range(1, 21))},
    )
    found = page(problem, Design.join({"adults": ENDS}).with_repeats({"adults": 12}))
    error = np.sqrt((0.25 + 0.25 / 2) / 12)
    assert [found.number("a", column) for column in (1, 2)] == pytest.approx([error, error], rel=0.03)
    assert found.number("a", which=1) == 33 and "window: " in found.text and "to be alike" not in found.text
    assert "adults, 12 subjects: read y at t = 0 and 2." in found.text and "promises too much" not in found.text
    hidden = problem.replace(model=pyoed.Model(lambda t, x, u, p: [0], {"x": lambda u, p: np.sin(p.a)}, ["a"]))
    hidden = hidden.replace(prior={"a": 0.3}, random={"a": pyoed.Random(1.5, law="normal")})
    text = page(hidden, Design.join({"adults": ENDS}).with_repeats({"adults": 12})).text
    assert text.index("promises too much") < text.index("What to do")


def test_a_petab_plan_is_told_in_the_words_of_the_bench(page):
    pytest.importorskip("libsbml")
    study = pyoed.read_petab(Path(__file__).parents[2] / "examples" / "kinase" / "problem.yaml")
    problem = study.plan(Prior.from_samples([study.nominal]), 2, perturb=["kon=0.2@high", "plain=0@low"], times=[5])
    changed = [name for name in problem.parts if "_x0" in name]
    found = page(problem, Design.join(dict.fromkeys(changed, Design(None, [(5, "blot")]))), time_limit=1e-9)
    assert "Condition high, with kon knocked down to 20%: read blot at t = 5." in found.text
    assert "Knock kon down to 20%" in found.text and "with initial plain knocked out" in found.text
    assert "factor_on" not in found.text and found.text.count("next_") == 2  # where it says what the tables call them
