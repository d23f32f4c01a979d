"""`cortiscope sources networks`."""
