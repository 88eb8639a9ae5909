"""Starting values: a global search of the expectation-propagation likelihood."""
