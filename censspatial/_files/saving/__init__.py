"""Writing files: atomically, and in the versioned container of models and checkpoints."""
