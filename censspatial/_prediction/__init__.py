"""Prediction: kriging averaged over the censored values."""
