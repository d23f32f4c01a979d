"""Networks: an extractor and a head that are trained together, by torch and Lightning."""
