"""`cortiscope sources group`."""
