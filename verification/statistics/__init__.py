"""Regression, resampling and tilting. Nothing here knows of SDEs."""
