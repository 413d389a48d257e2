"""The interfaces and the values that pass through them: a file a kind, with its contract."""
