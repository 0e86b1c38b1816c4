# yaml-language-server: $schema=../configs/workflow.schema.json
# A ground-penetrating radar profile: GSSI, Sensors & Software or MALA. Put yours beside this file, or name it:
#   chirpflow run workflows/radar_profile.yaml --set input.path=/data/profile.DZT
# The tests run this on a 400 MHz profile that Near Surface Geophysics publishes as an example for GPRPy
# (gprpy/exampledata/GSSI/FILE____032.DZT in github.com/NSGeophysics/GPRPy).
input:
  path: profile.DZT

steps:
  - bandpass: {low: 5e7}  # Hz. Removes the offset and the slow "wow". Scale it with the antenna's frequency.
  - fit: {max_chirps: 20}
  - attributes

output:
  path: profile.chirps.zarr
