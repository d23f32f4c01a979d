"""Many runs as one: planned, handed to a launcher, watched, ranked and confirmed."""
