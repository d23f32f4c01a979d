"""Placing activity on the cortex: MNE's files in, source estimates out.

`commands` take `signals` and their `heads` through `features.sources`, and write `results`.
`decoding` brings a head into a training run.
"""
