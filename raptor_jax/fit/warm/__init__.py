"""Refitting from an earlier result, after new data or a changed prior."""
