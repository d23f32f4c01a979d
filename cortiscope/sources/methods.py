"""The methods of `cortiscope sources power`."""

METHODS = {
    "recipsiicos": "ReciPSIICOS",
    "whitened": "whitened ReciPSIICOS",
    "lcmv": "LCMV",
    "minimum-norm": "minimum norm",
}
