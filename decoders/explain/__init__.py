"""Explainers: they read a fitted decoder back as patterns, importances and artefact flags."""
