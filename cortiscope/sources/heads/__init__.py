"""Forward models, matched to the data's channels and whitened."""
