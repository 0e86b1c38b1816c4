# yaml-language-server: $schema=../configs/workflow.schema.json
# Greenberg and Gosse, section 5.1: a two-bump amplitude with the phase omega^3 / 50.
# The input is built in. One chirp fits it to 29 dB.
input:
  example: paper_cubic

steps:
  - spectrum: {pad: 4}
  - extrema: {count: 1}
  - fit: {method: pointwise, max_chirps: 1}
  - attributes

output:
  path: paper_cubic.chirps.zarr
  keep: [signal, spectrum]
