"""`sample`, its `Result`, input checks, progress and checkpoints: the only side effects."""
