"""What every page is made of: its frame, its card, and the look of its figures."""
