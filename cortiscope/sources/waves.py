"""`cortiscope sources waves`."""
