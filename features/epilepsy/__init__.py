"""Ripples, spikes, their coupling to slower waves, and how they spread."""
