"""Maximum-likelihood geostatistics for measurements with non-detects."""

import lazy_loader

from censspatial._version import __version__ as __version__

# The public names are listed in __init__.pyi, and imported on first use so that --help is quick.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
del lazy_loader
