"""Cohort statistics: agreement among people, and one person against others or themselves."""
