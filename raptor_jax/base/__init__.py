"""What every other layer stands on: array helpers, random streams and argument checks."""
