from censspatial._samples.prediction_sites import read_sites as read_sites  # TEMPORARY
