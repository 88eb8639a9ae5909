from censspatial._model.parameters.rescaled_response import *  # noqa: F403  # TEMPORARY
