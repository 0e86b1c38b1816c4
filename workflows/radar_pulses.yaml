# yaml-language-server: $schema=../configs/workflow.schema.json
# Lists the pulses in a long I/Q recording. For a table with one row for each:
#   chirpflow export radar_pulses.yaml pulses.csv
input:
  example: radars  # for your own recording, write `path: capture.sigmf-meta` or the like instead

steps:
  - window: {length: 0.002, overlap: 0.001}  # the overlap must be longer than the longest pulse
  - fit:
      method: pulses
      effort: thorough    # deep finds weaker sweeps, and takes far longer
      false_alarm: 1e-4   # for each window
      max_chirps: 8       # most pulses in a window
  - attributes
  - uncertainty

output:
  path: radar_pulses.chirps.zarr
  keep: [signal]
