"""Algorithm 2: moments of the truncated block, extended to the free coordinates."""
