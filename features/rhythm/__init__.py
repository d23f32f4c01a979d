"""The envelope and phase of a rhythm, with the least delay."""
