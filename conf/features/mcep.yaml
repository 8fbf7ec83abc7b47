# Mel-cepstral analysis every 5 ms, for pulse or noise excitation.
hop: 80
order: 24
spectrum: mcep
bands: 0
backend: torch  # or pysptk
