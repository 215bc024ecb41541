"""The engines, and the seam that they share."""
