"""The pages of `cortiscope detect`."""
