"""The envelope-detector network (Petrosyan et al. 2021), and its training."""
