"""The factors of a covariance's terms, one to a file."""

from censspatial._covariance.factors.along import Along
from censspatial._covariance.factors.base import Factor
from censspatial._covariance.factors.same import Same
from censspatial._covariance.factors.site import Site
from censspatial._covariance.factors.space import Space

# By the word that stands for each in ``covariance=``.
FACTORS: dict[str, type[Factor]] = {"space": Space, "along": Along, "same": Same, "site": Site}
