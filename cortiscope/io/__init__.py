"""Reading recordings, events and tables, and writing results."""
