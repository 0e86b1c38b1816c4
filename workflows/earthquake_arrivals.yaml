# yaml-language-server: $schema=../configs/workflow.schema.json
# The arrivals of a local earthquake, and the direction in which each moves the ground.
input:
  example: earthquake  # for your own stations, write `path:` and a folder of miniSEED or SAC files instead

steps:
  - bandpass: {low: 1, high: 20}
  - fit:
      shared: component  # a station's three components share each chirp
      max_chirps: 48
      max_duration: 0.2  # seconds: arrivals are short
  - attributes
  - uncertainty

output:
  path: earthquake_arrivals.chirps.zarr
  keep: [signal]
