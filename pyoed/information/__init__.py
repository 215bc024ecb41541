"""The true expected information gain: the estimators that both the search and the evaluators use."""
