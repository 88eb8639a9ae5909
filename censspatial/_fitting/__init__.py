"""Fitters: one EM driver, and the schedules that make it five methods."""
