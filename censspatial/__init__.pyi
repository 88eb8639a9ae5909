from . import datasets as datasets
from . import plots as plots
from ._api.comparison import LikelihoodRatioTest as LikelihoodRatioTest
from ._api.comparison import compare as compare
from ._api.comparison import lr_test as lr_test
from ._api.loading import load as load
from ._api.many import Fits as Fits
from ._api.many import fit_many as fit_many
from ._api.model import CensoredSpatialModel as CensoredSpatialModel
from ._api.results import CensoredSpatialResults as CensoredSpatialResults
from ._checking.cross_validation import CrossValidation as CrossValidation
from ._covariance.correlations import Cauchy as Cauchy
from ._covariance.correlations import Correlation as Correlation
from ._covariance.correlations import Exponential as Exponential
from ._covariance.correlations import Gaussian as Gaussian
from ._covariance.correlations import Matern as Matern
from ._covariance.correlations import PoweredExponential as PoweredExponential
from ._covariance.correlations import Spherical as Spherical
from ._messages import DataWarning as DataWarning
from ._prediction.grid import GridPrediction as GridPrediction
from ._prediction.predictions import ArealMean as ArealMean
from ._prediction.predictions import Prediction as Prediction
from ._results.intervals import Profile as Profile
from ._samples.censored import Censored as Censored
from ._samples.reader import read_samples as read_samples
from ._samples.samples import Samples as Samples

__version__: str
