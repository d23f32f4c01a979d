"""The pages of `cortiscope sources`."""
