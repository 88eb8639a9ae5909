from censspatial._model.parameters.parameter_map import *  # noqa: F403  # TEMPORARY
