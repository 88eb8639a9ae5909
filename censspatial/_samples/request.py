from censspatial._samples.options import NoCoordinatesError, ReadingOptions  # TEMPORARY

__all__ = ["NoCoordinatesError"]  # TEMPORARY
Request = ReadingOptions  # TEMPORARY
