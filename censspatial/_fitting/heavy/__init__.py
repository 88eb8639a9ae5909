"""The fit under t noise: a climb on an approximate likelihood, corrected by the true one."""
