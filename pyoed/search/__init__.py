"""Finding designs: starts, rounding, exchange and the search on the true information gain."""
