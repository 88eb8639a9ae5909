from censspatial._model.trend.parsing import *  # noqa: F403  # TEMPORARY
from censspatial._model.trend.safety import *  # noqa: F403  # TEMPORARY
