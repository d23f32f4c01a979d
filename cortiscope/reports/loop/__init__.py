"""The page of a closed-loop experiment."""
