"""Drawing that needs no results object, so that the results and the plots can share it."""
