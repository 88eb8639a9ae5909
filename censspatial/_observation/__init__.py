"""How a row is observed: what is unknown about it beside any censored value, and drawing that.

Given those draws the model is Gaussian, and everything downstream is shared.
"""
