"""Judging designs. Everything here takes hand-written designs too."""
