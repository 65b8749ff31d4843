"""Work on finished runs: the published files, exports and verification."""
