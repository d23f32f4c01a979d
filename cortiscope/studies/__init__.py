"""Which stretches of which recordings make a study, and their labels."""
