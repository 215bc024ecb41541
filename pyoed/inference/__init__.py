"""From data back to parameters: fits, posteriors, and the study of estimation errors."""
