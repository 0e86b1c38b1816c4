# yaml-language-server: $schema=../configs/workflow.schema.json
# Reflectors along a ground-penetrating radar profile. Put yours beside this file, or name it:
#   chirpflow run workflows/radar_events.yaml --set input.path=/data/profile.DZT
#   chirpflow bands workflows/profile.events.zarr bands.png
# The tests run this on a 400 MHz profile that Near Surface Geophysics publishes as an example for GPRPy
# (gprpy/exampledata/GSSI/FILE____032.DZT in github.com/NSGeophysics/GPRPy).
input:
  path: profile.DZT

steps:
  - bandpass: {low: 5e7}  # Hz. Removes the offset and the slow "wow". Scale it with the antenna's frequency.
  - events

output:
  path: profile.events.zarr
