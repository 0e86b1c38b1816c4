# yaml-language-server: $schema=../configs/workflow.schema.json
# Earthquakes in continuous seismic data. Put yours beside this file, or name a file, folder or glob:
#   chirpflow run workflows/continuous_earthquakes.yaml --set 'input.path=/data/2024/*.mseed'
# The tests run this on 1000 s from the station CH.LKBD, which ObsPy publishes as an example
# (LKBD.MSEED in github.com/obspy/examples).
input:
  path: continuous.mseed

steps:
  - whiten: {segment: 4}  # seconds. A strong arrival rings for up to half of this beforehand.
  - window: {length: 20, overlap: 10}
  - fit: {max_chirps: 12, false_alarm: 1e-4}  # so that a window of noise gets no chirp
  - attributes  # chirp_owned counts a chirp in an overlap once

output:
  path: continuous.chirps.zarr
