from censspatial._checking import alternatives  # TEMPORARY
from censspatial._model import extensions  # TEMPORARY

Rival = extensions.Alternative  # TEMPORARY
contest = alternatives.likelihood_ratio_test  # TEMPORARY
rivals = alternatives.alternative_models  # TEMPORARY
