from censspatial._decisions.query import *  # noqa: F403  # TEMPORARY
