"""Fusion architectures, one to a file or folder."""
