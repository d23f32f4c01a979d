"""Closed-loop experiments: a protocol turns a stream into markers."""
