"""Proposals, one a file, and the accept step that they share."""
