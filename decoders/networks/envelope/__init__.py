"""The envelope-detector network (Petrosyan et al. 2021), its training and its patterns."""
