"""The page after a closed-loop experiment."""
