# A pitch-adaptive envelope and band aperiodicity every 5 ms, for mixed excitation.
hop: 80
order: 39
spectrum: adaptive
bands: 21
backend: torch  # or pysptk
