"""From a table to results: families and their priors, prediction, validation and saving."""
