"""The live page: what it shows, its server, and its files."""
