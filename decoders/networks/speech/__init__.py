"""The two-stage network that decodes sound and then words (Ossadtchi 2022, section 5.2)."""
