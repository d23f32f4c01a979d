"""Pages that are served to a browser: the local server, and the live page of a stream."""
