from censspatial._model.parameters.unbounded_likelihood import *  # noqa: F403  # TEMPORARY
