"""Pages that open offline, as one file each."""
