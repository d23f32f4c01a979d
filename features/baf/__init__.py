"""Brain activity features (BAFs): statistics of a wavelet-packet basis fitted to a cohort."""
