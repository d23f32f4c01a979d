"""The two-stage word decoder, and the spotting of words in continuous signal."""
