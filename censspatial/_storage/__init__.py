"""Saving a fitted model, and opening one from any release."""
