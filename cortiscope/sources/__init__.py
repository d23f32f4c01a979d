"""Placing activity on the cortex: MNE's files in, source estimates out.

`power`, `networks` and `waves` each take `measured` data and their `head` through
`features.sources`. `lead_field`, `decoding` and `dipoles` bring a head into a training run.
"""

METHODS = {
    "recipsiicos": "ReciPSIICOS",
    "whitened": "whitened ReciPSIICOS",
    "lcmv": "LCMV",
    "minimum-norm": "minimum norm",
}
"""The methods of `cortiscope sources power`. They lie here, so that `--help` loads no library."""
