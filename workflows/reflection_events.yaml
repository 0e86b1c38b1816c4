# yaml-language-server: $schema=../configs/workflow.schema.json
# Reflectors along a seismic line in SEG-Y, for frequency maps. Put yours beside this file as line.sgy, or name it:
#   chirpflow run workflows/reflection_events.yaml --set input.path=/data/line.sgy
#   chirpflow bands workflows/line.events.zarr bands.png --rgb
# The tests run this on line 31-81 of the USGS survey of the National Petroleum Reserve, Alaska
# (data/31_81_PR.sgy in github.com/agilescientific/seisplot).
input:
  path: line.sgy

steps:
  - detrend: {degree: 1}
  - events  # To stop at the noise, and so to denoise, write `events: {false_alarm: 0.01}`.

output:
  path: line.events.zarr
