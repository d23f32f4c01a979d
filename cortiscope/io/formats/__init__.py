"""The readers of file formats. `choice.py` chooses among them."""
