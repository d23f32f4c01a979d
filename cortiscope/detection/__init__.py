"""Running detectors over a recording, and the files that they read and write."""
