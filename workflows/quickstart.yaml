# yaml-language-server: $schema=../configs/workflow.schema.json
# A real local earthquake, the example record that comes with ObsPy: three channels of 30 s at 100 Hz.
input:
  example: earthquake

steps:
  - detrend: {degree: 1}
  - fit: {max_chirps: 40}
  - attributes

output:
  path: quickstart.chirps.zarr  # beside this file
  keep: [signal]
