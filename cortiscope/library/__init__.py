"""Holds only the loader that registered MLflow models name, which must keep its path."""
