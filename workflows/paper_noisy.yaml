# yaml-language-server: $schema=../configs/workflow.schema.json
# Greenberg and Gosse, section 5.1: the sinusoidal case in white noise of 0.2% of its peak.
# The input is built in. The noise is seeded.
input:
  example: paper_noisy

steps:
  - spectrum: {pad: 4}
  - extrema: {count: 1}
  - fit: {method: pointwise, max_chirps: 1}
  - attributes

output:
  path: paper_noisy.chirps.zarr
  keep: [signal, spectrum]
