"""Sample sizes follow the model's cost."""

from pyoed.simulation.effort import Effort


def test_a_size_halves_with_each_doubling_of_the_cost():
    sizes = [Effort(cost, 3).afford(64, 6, 10) for cost in (0.5, 10, 11, 20, 40, 80, 1e6)]
    assert sizes == [64, 64, 32, 32, 16, 8, 6]
    assert Effort(10, 4).afford(64, 6, 10, slopes=True) == 16


def test_a_winners_estimate_keeps_to_one_budget_of_steps_times_operations():
    small, large = Effort(4, 3, operations=20), Effort(4, 3, operations=2000)
    assert [small.capped_draws(steps) for steps in (0, 300, 1500, 3000, 1e7)] == [None, None, 4096, 2048, 1024]
    assert [large.capped_draws(steps) for steps in (3, 15, 30)] == [None, 4096, 2048]
