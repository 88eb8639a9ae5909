"""A lone extreme result, which may be a slip of the pen or a real spill."""

import numpy as np

from censspatial._messages import amount, name_rows
from censspatial._model.specification import Specification

_FEWEST_RESULTS = 8  # Among fewer, a wide gap below the highest is usual.
_RATIO = (
    4  # to the next highest result. Among 40 log-normal ones of sd 1.5, one survey in 14 has it.
)
_SHARE = 0.1  # of the sum of the results, without which it hardly moves a mean


def lone_extreme(spec: Specification) -> int | None:
    """Return the position among the user's rows of a result far above all the others, if any."""
    if not spec.is_non_negative or len(spec.used) < _FEWEST_RESULTS:
        return None
    lower, upper = spec.response.lower[spec.used], spec.response.upper[spec.used]
    least = np.maximum(lower, 0)
    top = int(least.argmax())
    others = np.delete(least, top).max(), upper.min()
    is_lone = least[top] > max(_RATIO * max(others), _SHARE * least.sum())
    return int(spec.used[top]) if is_lone else None


def remarks(spec: Specification) -> list[str]:
    """Return a note that names any `lone_extreme`."""
    if (row := lone_extreme(spec)) is None:
        return []
    response = spec.response
    return [
        f"The result in {name_rows(response.rows[[row]])}, {amount(response.lower[row], 6)}, is "
        f"over {_RATIO} times any other, and the mean rests on it. It may be a real spill: check "
        "it, or sample there again."
    ]
