"""Datasets, CF metadata, the accessor, the backend and plots."""
