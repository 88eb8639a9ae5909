from censspatial._samples.interpreting.frame_warnings import frame_warnings  # TEMPORARY

doubts_about = frame_warnings  # TEMPORARY
