from censspatial._model.parameters.validation import *  # noqa: F403  # TEMPORARY
