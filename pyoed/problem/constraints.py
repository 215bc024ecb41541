"""Limits on states and outputs."""

from pyoed.problem.checks import SLACK
from pyoed.problem.control_rules import ControlRules
from pyoed.problem.schedule_rules import ScheduleRules

__all__ = ["SLACK", "ControlRules", "ScheduleRules"]  # pickled problems look for the rules here
