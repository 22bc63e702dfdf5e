"""Estimators that choose the chips' draws themselves, for failures that are too rare to count."""
