"""Condition a point on a few others: for the Vecchia likelihood, kriging and simulation."""
