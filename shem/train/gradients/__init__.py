"""Estimates of a batch's gradient, and the check that they describe the loss."""
