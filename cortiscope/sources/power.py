"""`cortiscope sources power`."""
