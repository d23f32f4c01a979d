"""Runs whose labels are spoken words."""
