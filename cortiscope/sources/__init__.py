"""Placing activity on the cortex: MNE's files in, source estimates out.

`cli.sources` takes `signals` and their `heads` through `features.sources`, and writes `results`.
`decoding` brings a head into a training run.
"""
