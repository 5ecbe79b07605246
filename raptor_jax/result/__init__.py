"""One `Result`: its figures, how it prints, and how it is kept and compared."""
