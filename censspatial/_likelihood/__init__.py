"""The log-likelihood at given parameters.

`choice.log_likelihood` is the way in. It picks among the methods, which share one `interface`:
`closed_form`, `quasi_monte_carlo`, `path_sampling` for large data, and `sequential_monte_carlo` for
noise that is not normal. `expectation_propagation` gives a quick approximation that guides searches
and is never reported.
"""
