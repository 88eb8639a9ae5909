from censspatial._model.inputs.footprint import *  # noqa: F403  # TEMPORARY
