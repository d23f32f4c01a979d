"""Running on a signal as it arrives."""
