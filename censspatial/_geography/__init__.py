"""Areas on the ground: what was surveyed, the user's regions, and rasters."""
