# yaml-language-server: $schema=../configs/workflow.schema.json
# Greenberg and Gosse, section 5.1: a two-bump amplitude with the phase pi (1 - exp(-omega^2)) sin(2 omega).
# The input is built in. A parabola follows this phase only near the peak, so one chirp fits it to 16 dB.
input:
  example: paper_sinusoidal

steps:
  - spectrum: {pad: 4}
  - extrema: {count: 1}
  - fit: {method: pointwise, max_chirps: 1}
  - attributes

output:
  path: paper_sinusoidal.chirps.zarr
  keep: [signal, spectrum]
