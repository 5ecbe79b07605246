"""`sample`: which way a run goes, and its checkpoints."""
