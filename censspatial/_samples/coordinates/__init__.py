"""Where each sample was taken, and in which coordinate system."""
