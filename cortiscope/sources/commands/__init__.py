"""The analyses of `cortiscope sources`, from their arguments to their files."""
