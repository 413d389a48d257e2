"""The iteration. It knows the strategies by their interfaces alone."""
