"""Maximising the likelihood.

`driver` finds a start (`starting`), runs one of the five `methods` on the shared `loop`, and passes
the result to the `verdict`, which takes its errors from the `information`. The paper's methods
alternate the `e_step` and the `m_step` on the function Q of `complete_data`.
"""
