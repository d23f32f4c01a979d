"""What channels are, where they lie, and how they are found and paired."""
