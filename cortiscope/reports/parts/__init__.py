"""What every page is made of: its frame, its words and numbers, and the look of its figures."""
